//! A delete at each step of a fetch, and the end of a fetch at each step of a delete.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex};
use std::thread::{JoinHandle, scope, spawn};
use std::time::{Duration, Instant};

use ebbcache::client::{
    Backend, Client, Delta, Error, Expiry, Item, Key, Outcome, Read, Result, ServerStats, TwoLevel,
    Write,
};

use crate::{builder, local, start};

/// More than any call here takes.
const STEPS: usize = 12;

/// A user's own backend, with only the methods that it must have. `before` gets each call's number.
struct Stepped<F> {
    inner: Box<dyn Backend>,
    before: F,
    step: usize,
}

fn stepped(
    cache: &dyn Backend,
    before: impl FnMut(usize) -> Result<()> + Send + 'static,
) -> Client {
    Client::new(Stepped { inner: cache.concurrent_handle().unwrap(), before, step: 0 })
}

macro_rules! steps {
    ($($method:ident($($name:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $method(&mut self, $($name: $type),*) -> Result<$result> {
            self.step += 1;
            (self.before)(self.step)?;
            self.inner.$method($($name),*)
        }
    )*};
}

impl<F: FnMut(usize) -> Result<()> + Send> Backend for Stepped<F> {
    steps! {
        get(keys: &[Key], read: Read) -> Vec<Option<Item>>;
        store(key: &Key, write: Write) -> Outcome;
        count(key: &Key, delta: Delta) -> Option<u64>;
        touch(key: &Key, expiry: Expiry) -> bool;
        delete(key: &Key) -> bool;
        flush(delay: Duration, stagger: Duration) -> ();
    }

    fn stats(&mut self) -> Vec<ServerStats> {
        self.inner.stats()
    }
}

fn on_each_backend(test: impl Fn(&dyn Backend, String, usize) + Sync) {
    let servers = start::<1>();
    let remote = || builder(&servers).timeout(Duration::from_secs(60)).build().unwrap();
    let backends: [Box<dyn Backend>; 3] =
        [Box::new(local()), Box::new(remote()), Box::new(TwoLevel::new(local(), remote()))];
    scope(|scope| {
        for (number, backend) in backends.iter().enumerate() {
            for step in 1..=STEPS {
                let (test, backend) = (&test, backend.concurrent_handle().unwrap());
                scope.spawn(move || test(&*backend, format!("{number}-{step}"), step));
            }
        }
    });
}

/// A row in a database, and a writer that changes it from 1 to 2 and then tells the cache.
struct Source {
    row: AtomicU8,
    writer: Mutex<Option<JoinHandle<()>>>,
    cache: Client,
    key: String,
}

impl Source {
    fn new(backend: &dyn Backend, key: &str) -> Arc<Source> {
        let cache = Client::new(backend.concurrent_handle().unwrap());
        Arc::new(Source { row: 1.into(), writer: Mutex::default(), cache, key: key.into() })
    }

    /// The writer may have to wait for the fetch, so it is given only a moment.
    fn change(&self, tell: fn(&Client, &str)) {
        self.row.store(2, SeqCst);
        let (cache, key, start) = (self.cache.clone(), self.key.clone(), Instant::now());
        let writer = spawn(move || tell(&cache, &key));
        while !writer.is_finished() && start.elapsed() < Duration::from_millis(300) {
            std::thread::sleep(Duration::from_millis(1));
        }
        *self.writer.lock().unwrap() = Some(writer);
    }

    fn check(&self) {
        assert_ne!(self.cache.get(&self.key).unwrap(), Some(1), "{}", self.key);
    }

    fn check_if_told(&self) {
        if self.writer.lock().unwrap().as_ref().is_some_and(JoinHandle::is_finished) {
            self.check();
        }
    }

    fn check_when_told(&self) {
        if let Some(writer) = self.writer.lock().unwrap().take() {
            writer.join().unwrap();
            self.check();
        }
    }
}

fn delete(cache: &Client, key: &str) {
    cache.delete(key).unwrap();
}

#[test]
fn once_a_delete_has_returned_nobody_reads_what_was_computed_before_it() {
    on_each_backend(|backend, key, at| {
        let (source, was_reached) = (Source::new(backend, &key), Arc::new(AtomicBool::new(false)));
        let (shared, is_reached) = (source.clone(), was_reached.clone());
        let fetcher = stepped(backend, move |step| {
            shared.check_if_told();
            if step == at {
                is_reached.store(true, SeqCst);
                shared.change(delete);
            }
            Ok(())
        });
        fetcher.fetch(&key, || source.row.load(SeqCst)).unwrap();
        source.check_when_told();
        assert!(at < STEPS || !was_reached.load(SeqCst), "a fetch has more steps than are tried");
    });
}

#[test]
fn a_holder_that_dies_after_a_delete_leaves_no_old_value_and_blocks_nobody() {
    for steps_left in [0, 1] {
        on_each_backend(|backend, key, at| {
            let source = Source::new(backend, &key);
            let shared = source.clone();
            let fetcher = stepped(backend, move |step| {
                if step == at {
                    shared.change(delete);
                }
                let died = || Error::unavailable("it", std::io::ErrorKind::TimedOut.into());
                if step < at + steps_left { Ok(()) } else { Err(died()) }
            });
            _ = fetcher.fetch(&key, || source.row.load(SeqCst));
            source.check_when_told();
            let next = source.cache.on_failure(|failure| panic!("{failure}"));
            let row = source.row.load(SeqCst);
            assert_eq!(next.fetch(&key, || row).unwrap(), row);
        });
    }
}

/// As the manual tells other libraries to do it.
#[test]
fn deleting_the_lease_and_then_the_key_leaves_no_old_value_in_the_end() {
    on_each_backend(|backend, key, at| {
        let source = Source::new(backend, &key);
        let (shared, mut other) = (source.clone(), backend.concurrent_handle().unwrap());
        let keys = [format!("ebbcache-lease:{key}"), key.clone()].map(|it| Key::new(it).unwrap());
        let fetcher = stepped(backend, move |step| {
            if step == at {
                shared.row.store(2, SeqCst);
                keys.iter().for_each(|key| _ = other.delete(key).unwrap());
            }
            Ok(())
        });
        fetcher.fetch(&key, || source.row.load(SeqCst)).unwrap();
        if source.row.load(SeqCst) == 2 {
            source.check();
        }
    });
}

#[test]
fn a_fetch_that_ends_in_the_middle_of_a_delete_leaves_nothing() {
    on_each_backend(|backend, key, at| {
        let (source, meeting) = (Source::new(backend, &key), Arc::new(Barrier::new(2)));
        let (shared, theirs) = (source.clone(), meeting.clone());
        let holder = spawn(move || {
            let compute = || [theirs.wait(), theirs.wait()].map(|_| 1)[0];
            shared.cache.fetch::<u8>(&shared.key, compute).unwrap();
        });
        meeting.wait();
        let holder = Mutex::new(Some(holder));
        let finish = Arc::new(move || {
            if let Some(holder) = holder.lock().unwrap().take() {
                meeting.wait();
                holder.join().unwrap();
            }
        });
        let early = finish.clone();
        let deleter = stepped(backend, move |step| {
            (step == at).then(|| early());
            Ok(())
        });
        delete(&deleter, &key);
        finish();
        source.check();
    });
}

#[test]
fn racing_threads_never_read_a_row_older_than_the_last_delete() {
    let servers = start::<1>();
    let cache = Client::new(builder(&servers).timeout(Duration::from_secs(60)).build().unwrap());
    let (row, is_over) = (AtomicU8::new(0), AtomicBool::new(false));
    let read = || cache.fetch("k", || row.load(SeqCst)).unwrap();
    let outdated = scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    read();
                }
            });
        }
        let outdated = (1..=u8::MAX).find(|&version| {
            row.store(version, SeqCst);
            cache.delete("k").is_err() || read() != version
        });
        is_over.store(true, SeqCst);
        outdated
    });
    assert_eq!(outdated, None);
}
