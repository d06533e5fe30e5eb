//! What every backend must do while one client computes a value. Nested calls stand for others.

use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::Duration;

use ebbcache::client::{Client, Result};

use super::{MINUTE, Pair, eventually, text};

/// Longer than a lease lasts unless it is renewed.
const A_LONG_TIME: Duration = Duration::from_millis(2500);

pub const PARTS: &[Pair] = &[
    a_value_being_computed_is_a_miss_to_every_call,
    a_delete_cancels_a_computation,
    a_slow_computation_is_cached_unless_it_is_cancelled,
    a_holder_that_was_replaced_may_still_store,
    a_write_that_has_expired_still_prevails,
    waiters_do_not_take_turns_at_failing,
    what_was_just_written_is_not_stale,
];

/// What a fetch leaves in the cache if `meanwhile` happens during its computation.
fn left_after(cache: &Client, key: &str, meanwhile: impl FnOnce() -> Result<()>) -> Option<String> {
    let compute = || meanwhile().map(|()| "computed".to_owned());
    assert_eq!(cache.try_fetch(key, compute).unwrap().unwrap(), "computed");
    cache.get_item(key).unwrap().map(|item| item.value)
}

fn a_value_being_computed_is_a_miss_to_every_call(cache: &Client, other: &Client) -> Result<()> {
    let left = left_after(cache, "read", || {
        assert_eq!(text(other, "read")?, None);
        assert_eq!(other.get_item::<String>("read")?, None);
        assert_eq!(other.get_and_touch::<String>("read", MINUTE)?, None);
        assert!(other.get_many::<_, String>(["read"])?.is_empty());
        assert_eq!(other.incr("read", 1)?, None);
        assert!(!other.append("read", "x")? && !other.prepend("read", "x")?);
        assert!(!other.replace("read", "x")? && !other.touch("read", MINUTE)?);
        Ok(())
    });
    assert_eq!(
        (left.unwrap(), text(other, "read")?.unwrap()),
        ("computed".into(), "computed".into())
    );
    let theirs = || "theirs".to_owned();
    let left = [
        left_after(cache, "add", || other.add("add", theirs()).map(drop)),
        left_after(cache, "set", || other.get_or_set("set", theirs).map(drop)),
        left_after(cache, "update", || {
            other.update("update", |old| old.unwrap_or_else(theirs)).map(drop)
        }),
    ];
    assert_eq!(left.map(Option::unwrap), ["theirs"; 3]);
    Ok(())
}

fn a_delete_cancels_a_computation(cache: &Client, other: &Client) -> Result<()> {
    for key in ["k", &"k".repeat(235)] {
        let left = [
            left_after(cache, key, || other.delete(key).map(|was_there| assert!(!was_there))),
            left_after(cache, key, || {
                other.delete_many(["a", key]).map(|count| assert_eq!(count, 0))
            }),
            left_after(cache, key, || other.expiring(Duration::ZERO).set(key, 1)),
            left_after(cache, key, || other.expiring(Duration::ZERO).set_many([(key, 1)])),
            left_after(cache, key, || other.set(key, 1).and(other.delete(key)).map(drop)),
            left_after(cache, key, || {
                other.set(key, 1).and(other.touch(key, Duration::ZERO)).map(drop)
            }),
        ];
        assert_eq!(left, [const { None }; 6]);
        let left = left_after(cache, key, || {
            other.delete(key)?;
            // This lease is not the first one's.
            other.try_fetch::<u8, _>(key, || Err(())).map(drop)
        });
        assert_eq!(left, None);
    }
    Ok(())
}

fn a_slow_computation_is_cached_unless_it_is_cancelled(
    cache: &Client,
    other: &Client,
) -> Result<()> {
    let cache = &cache.lease_time(Duration::ZERO);
    let left = left_after(cache, "kept", || {
        let left = left_after(cache, "deleted", || {
            sleep(A_LONG_TIME);
            other.delete("deleted").map(drop)
        });
        assert_eq!(left, None);
        Ok(())
    });
    assert_eq!(left.as_deref(), Some("computed"));
    Ok(())
}

/// Otherwise a busy key whose computation always outlasts its lease would never be cached.
fn a_holder_that_was_replaced_may_still_store(cache: &Client, other: &Client) -> Result<()> {
    let step = &AtomicU32::new(0);
    let second = || {
        eventually(|| step.load(SeqCst) == 1);
        other.fetch("k", || {
            step.store(2, SeqCst);
            eventually(|| step.load(SeqCst) == 3);
            2
        })
    };
    scope(|scope| {
        scope.spawn(second);
        let first = cache.lease_time(Duration::ZERO).fetch("k", || {
            step.store(1, SeqCst);
            eventually(|| step.load(SeqCst) == 2);
            1
        });
        step.store(3, SeqCst);
        assert_eq!(first.unwrap(), 1);
    });
    assert_eq!(other.get("k")?, Some(1));
    Ok(())
}

fn a_write_that_has_expired_still_prevails(cache: &Client, other: &Client) -> Result<()> {
    let left = left_after(cache, "k", || {
        other.expiring(Duration::from_secs(3)).set("k", "newer")?;
        eventually(|| other.get_item::<String>("k").unwrap().is_none());
        Ok(())
    });
    assert_eq!(left, None);
    Ok(())
}

fn waiters_do_not_take_turns_at_failing(cache: &Client, _: &Client) -> Result<()> {
    waiters_compute_at_once(cache, || Err::<u8, _>(()));
    Ok(())
}

/// For a computation that leaves nothing in the cache.
pub fn waiters_compute_at_once<V>(cache: &Client, result: impl Fn() -> Result<V, ()> + Sync)
where
    V: ebbcache::client::FromValue + ebbcache::client::ToValue,
{
    let cache = cache.lease_time(10 * MINUTE);
    let (together, started) = (Barrier::new(6), AtomicU32::new(0));
    let compute = || {
        match started.fetch_add(1, SeqCst) {
            0 => sleep(Duration::from_secs(1)),
            _ => eventually(|| started.load(SeqCst) > 2),
        }
        result()
    };
    let call = || {
        together.wait();
        cache.try_fetch("k", compute).map(drop).unwrap();
    };
    scope(|scope| (0..6).for_each(|_| _ = scope.spawn(call)));
}

fn what_was_just_written_is_not_stale(cache: &Client, other: &Client) -> Result<()> {
    let [cache, other] = [cache, other].map(|it| it.expiring(MINUTE).serving_stale(10 * MINUTE));
    cache.set_many([("many", 1), ("replace", 0), ("touch", 1), ("gat", 1)])?;
    cache.set("set", 1)?;
    assert!(cache.add("add", 1)? && cache.replace("replace", 1)? && cache.touch("touch", MINUTE)?);
    cache.get_and_touch::<u8>("gat", MINUTE)?;
    cache.update("update", |_| 1)?;
    cache.get_or_set("helper", || 1)?;
    for key in ["set", "many", "add", "replace", "touch", "gat", "update", "helper"] {
        assert_eq!(other.fetch(key, || 2)?, 1, "{key}");
    }
    Ok(())
}
