//! The right to compute a key's value and to store it, on any backend.
//!
//! A lease is a second item, so no read of the key can take it for a value. It is short-lived and
//! renewed, so it ends soon after its holder does, whatever became of that.
//!
//! A computed value is stored only while the item that its caller made or joined is still there.
//! A delete removes that item. No backend can check one key and write another in one step, so the
//! holder marks the item while it stores, and a delete that finds the mark waits for it to go.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::key::unique_id;
use super::lock::Backoff;
use super::{Client, Error, Item, Key, Outcome, Result, StoreMode, Write};

/// Earlier releases take the same item, with a bare token as its value.
pub const PREFIX: &str = "ebbcache-lease:";
/// For a lease in the front of a two-level cache, where the back's leases leave copies.
const FRONT_PREFIX: &str = "ebbcache-front-lease:";
/// memcached's clock moves in whole seconds, so there it may last only half of this.
pub const LIFE: Duration = Duration::from_secs(2);
/// Races lost in a row before a change of the item is given up.
const MAX_ATTEMPTS: usize = 100;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// The others wait.
    Computing,
    /// Its holder has failed or is overdue, so the next caller takes it over.
    Open,
    Storing,
}

/// The item's value.
#[derive(Clone)]
struct Record {
    /// It stays when another caller takes over, so that whoever finishes first can store.
    id: String,
    failures: u32,
    stage: Stage,
}

impl Record {
    fn parse(value: &[u8]) -> Record {
        let text = String::from_utf8_lossy(value);
        let mut words = text.split(' ');
        let id = words.next().unwrap_or_default().into();
        let failures = words.next().and_then(|count| count.parse().ok()).unwrap_or(0);
        let stage = match words.next() {
            Some("open") => Stage::Open,
            Some("storing") => Stage::Storing,
            _ => Stage::Computing,
        };
        Record { id, failures, stage }
    }

    fn value(&self) -> String {
        let stage = match self.stage {
            Stage::Computing => "computing",
            Stage::Open => "open",
            Stage::Storing => "storing",
        };
        format!("{} {} {stage}", self.id, self.failures)
    }
}

/// What is to become of the item.
enum Change {
    None,
    Write(Record),
    Remove,
}

/// The item that stands for a key's lease.
#[derive(Clone)]
struct Marker {
    client: Client,
    key: Key,
}

impl Marker {
    /// With the mode that writes only if it is unchanged.
    fn read(&self) -> Result<Option<(Record, StoreMode)>> {
        let parse = |item: Item| (Record::parse(&item.value), StoreMode::if_unchanged(item.cas));
        Ok(self.client.read_before_a_write(&self.key)?.map(parse))
    }

    /// Without a record, it makes the item expire, as the text protocol has no conditional delete.
    fn write(&self, mode: StoreMode, record: Option<&Record>) -> Result<bool> {
        let (value, life) = record.map_or(Default::default(), |record| (record.value(), LIFE));
        let write = Write::new(mode, value.as_bytes(), 0, life.into());
        let write = Write { best_effort: self.client.is_best_effort, ..write };
        Ok(self.client.with_backend(|backend| backend.store(&self.key, write))? == Outcome::Stored)
    }

    /// Returns the record that `decide` was last given, or none if the item is gone.
    fn change(&self, decide: impl Fn(Record) -> Change) -> Result<Option<Record>> {
        for _ in 0..MAX_ATTEMPTS {
            let Some((record, mode)) = self.read()? else { return Ok(None) };
            let is_done = match decide(record.clone()) {
                Change::None => true,
                Change::Write(new) => self.write(mode, Some(&new))?,
                Change::Remove => self.write(mode, None)?,
            };
            if is_done {
                return Ok(Some(record));
            }
        }
        Err(Error::Contended)
    }

    /// Afterwards, no caller that had this lease will store a value.
    fn cancel(&self) -> Result<()> {
        let (start, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            // A holder that stores after all finds its lease gone, and takes the value back.
            let left = LIFE.saturating_sub(start.elapsed());
            let must_wait = |record: &Record| record.stage == Stage::Storing && !left.is_zero();
            let decide = |record| if must_wait(&record) { Change::None } else { Change::Remove };
            match self.change(decide)? {
                Some(record) if must_wait(&record) => backoff.pause(left),
                _ => return Ok(()),
            }
        }
    }
}

/// A caller that wants a lease, over all of its tries.
pub struct Claimant {
    marker: Marker,
    failures_seen: Option<u32>,
}

impl Claimant {
    pub fn new(client: &Client, key: &Key) -> Claimant {
        Claimant { marker: client.best_effort().marker(key), failures_seen: None }
    }

    /// None while another has it. One that insists, or has waited for a holder that then failed,
    /// joins the lease instead: waiters that took turns at failing would wait ever longer.
    pub fn claim(&mut self, insists: bool) -> Result<Option<Lease>> {
        let lease = |id, is_holder: bool| {
            Some(Lease { marker: self.marker.clone(), id, is_holder: is_holder.into() })
        };
        let new = Record { id: unique_id(), failures: 0, stage: Stage::Computing };
        if self.marker.write(StoreMode::Add, Some(&new))? {
            return Ok(lease(new.id, true));
        }
        let Some((record, mode)) = self.marker.read()? else { return Ok(None) };
        let seen = self.failures_seen.replace(record.failures);
        if insists || seen.is_some_and(|seen| seen < record.failures) {
            return Ok(lease(record.id, false));
        }
        let taken = Record { stage: Stage::Computing, ..record };
        let is_won = record.stage == Stage::Open && self.marker.write(mode, Some(&taken))?;
        Ok(if is_won { lease(taken.id, true) } else { None })
    }
}

/// One caller's part in a lease.
pub struct Lease {
    marker: Marker,
    id: String,
    /// Whether the others wait for this caller.
    is_holder: AtomicBool,
}

impl Lease {
    /// The stage that the lease was in, or none if it is lost.
    fn change(&self, decide: impl Fn(Record) -> Change) -> Result<Option<Stage>> {
        let if_ours =
            |record: Record| if record.id == self.id { decide(record) } else { Change::None };
        let record = self.marker.change(if_ours)?;
        Ok(record.filter(|record| record.id == self.id).map(|record| record.stage))
    }

    /// False if it is lost. Only a holder renews what others wait for, so that this ends with it.
    pub fn renew(&self, is_overdue: bool) -> Result<bool> {
        let is_holder = self.is_holder.load(SeqCst);
        let stage = self.change(|record| match (record.stage, is_holder) {
            (Stage::Computing, true) if is_overdue => {
                Change::Write(Record { stage: Stage::Open, ..record })
            }
            (Stage::Open, _) | (_, true) => Change::Write(record),
            _ => Change::None,
        })?;
        if is_holder && is_overdue && stage == Some(Stage::Computing) {
            self.is_holder.store(false, SeqCst);
        }
        Ok(stage.is_some())
    }

    /// For a key that has got a value in some other way.
    pub fn withdraw(&self) -> Result<()> {
        let is_storing = |record: Record| record.stage == Stage::Storing;
        self.change(|record| if is_storing(record) { Change::None } else { Change::Remove })
            .map(drop)
    }

    /// For a computation that has given no value.
    pub fn give_up(&self) -> Result<()> {
        match self.is_holder.swap(false, SeqCst) {
            true => self.note_failure(Stage::Computing),
            false => Ok(()),
        }
    }

    /// False if the lease is lost, or another caller is storing.
    pub fn begin_storing(&self) -> Result<bool> {
        let stage = self.change(|record| match record.stage {
            Stage::Storing => Change::None,
            _ => Change::Write(Record { stage: Stage::Storing, ..record }),
        })?;
        let may_store = stage.is_some_and(|stage| stage != Stage::Storing);
        self.is_holder.store(may_store, SeqCst);
        Ok(may_store)
    }

    /// False if the lease was lost meanwhile.
    pub fn end_storing(&self) -> Result<bool> {
        Ok(self.change(|_| Change::Remove)?.is_some())
    }

    /// For a value that the cache has refused.
    pub fn give_up_storing(&self) -> Result<()> {
        self.note_failure(Stage::Storing)
    }

    fn note_failure(&self, own_stage: Stage) -> Result<()> {
        let decide = |record: Record| {
            let failures = record.failures.saturating_add(1);
            match record.stage == own_stage {
                true => Change::Write(Record { failures, stage: Stage::Open, ..record }),
                false => Change::None,
            }
        };
        self.change(decide).map(drop)
    }
}

impl Client {
    fn marker(&self, key: &Key) -> Marker {
        Marker { client: self.clone(), key: self.lease_key(key) }
    }

    pub(super) fn lease_key(&self, key: &Key) -> Key {
        key.neighbour(if self.is_front_only { FRONT_PREFIX } else { PREFIX })
    }

    pub(super) fn cancel_lease(&self, key: &Key) -> Result<()> {
        self.marker(key).cancel()
    }

    /// Before a write that leaves nothing under the keys. That write will tell of a dead server.
    pub(super) fn cancel_any_leases(&self, keys: &[Key]) {
        let leases: Vec<_> = keys.iter().map(|key| self.lease_key(key)).collect();
        let read = self.before_a_write();
        let found = self.with_backend(|backend| backend.get(&leases, read)).unwrap_or_default();
        for (key, _) in keys.iter().zip(found).filter(|(_, lease)| lease.is_some()) {
            self.or_report(self.cancel_lease(key));
        }
    }
}
