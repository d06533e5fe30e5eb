//! The backend: each operation, shared out among the servers.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::dialogue::{Get, Stats, Writes};
use super::exchange::{Call, Effort, run, run_one};
use super::meta;
use super::placement::Placement;
use super::server::Server;
use super::wire::{Command, Reply, exptime};
use crate::client::contract::{Deleted, Deletion};
use crate::client::error::Failures;
use crate::client::{
    Backend, Delta, Error, Expiry, Item, Key, Outcome, Read, Result, ServerStats, StoreMode, Write,
    lease,
};
use crate::limits::{KIB, MAX_BINARY_BODY_BYTES};

/// memcached's clock moves in whole seconds.
const CLOCK_STEP: Duration = Duration::from_secs(1);

/// One or more ebbcache or memcached servers, with a pool of connections to each.
///
/// A read from a server that is down, full or in error is a miss. One that is down is then not
/// read from for a while.
/// A write always tries to connect, and is sent again once unless that could apply it twice.
#[derive(Debug)]
pub struct Remote {
    cluster: Arc<Cluster>,
    failures: Failures,
}

/// What every thread's [`Remote`] shares.
#[derive(Debug)]
pub struct Cluster {
    pub servers: Vec<Server>,
    pub placement: Placement,
    pub strict_reads: bool,
}

impl Cluster {
    fn home(&self, key: &Key) -> usize {
        self.placement.server_of(key.hashed_part())
    }

    /// Sends each command to the server of that number, and tries them all. Returns their replies
    /// in order, with a miss for each that has none, and the first error.
    fn write_each<'a>(
        &self,
        commands: impl IntoIterator<Item = (usize, Command<'a>)>,
        effort: Effort,
    ) -> (Vec<Reply>, Result<()>) {
        let mut shares = BTreeMap::<_, (Vec<_>, Vec<_>)>::new();
        let mut replies = Vec::new();
        for (home, command) in commands {
            shares.entry(home).or_default().extend([(replies.len(), command)]);
            replies.push(Reply::NotFound);
        }
        let call = |(home, (places, commands)): (usize, _)| {
            (places, Call::new(&self.servers[home], Writes::new(commands)))
        };
        let (places, calls): (Vec<Vec<usize>>, Vec<_>) = shares.into_iter().map(call).unzip();
        let mut ended = Ok(());
        for (places, (server, writes)) in places.into_iter().zip(run(calls, effort)) {
            let answers = match writes {
                Ok(writes) => writes.into_replies(&server.address).collect(),
                Err(error) => vec![Err(error)],
            };
            for (place, answer) in places.into_iter().zip(answers) {
                ended = ended.and(answer.map(|reply| replies[place] = reply));
            }
        }
        (replies, ended)
    }

    fn write<'a>(
        &self,
        commands: impl IntoIterator<Item = (usize, Command<'a>)>,
        effort: Effort,
    ) -> Result<Vec<Reply>> {
        let (replies, ended) = self.write_each(commands, effort);
        ended.map(|()| replies)
    }

    fn write_one(&self, key: &Key, command: Command, effort: Effort) -> Result<Reply> {
        Ok(self.write([(self.home(key), command)], effort)?[0])
    }

    /// Gives `found` each server's items, and returns the errors that may pass for misses.
    fn read<'a>(
        &'a self,
        shares: &'a BTreeMap<usize, Vec<&'a Key>>,
        read: Read,
        mut found: impl FnMut(Vec<(&Key, Item)>),
    ) -> Result<Vec<Error>> {
        let (is_strict, mut failures) = (read.strict || self.strict_reads, Vec::new());
        let mut settle = |ended: Result<Vec<(&Key, Item)>>| match ended {
            Ok(items) => {
                found(items);
                Ok(())
            }
            Err(error) if !is_strict && error.is_an_outage() => {
                failures.push(error);
                Ok(())
            }
            Err(error) => Err(error),
        };
        let mut classic = Vec::new();
        for (&home, keys) in shares {
            let server = &self.servers[home];
            match read.with_expiry.then(|| meta::look(server, keys).transpose()).flatten() {
                Some(ended) => settle(ended)?,
                None => classic.push((server, keys)),
            }
        }
        let effort =
            if read.strict && !read.best_effort { Effort::Once } else { Effort::UnlessDead };
        let calls = classic.iter().map(|(server, keys)| Call::new(server, Get::new(keys, read)));
        for ((server, keys), (_, mut get)) in classic.iter().zip(run(calls, effort)) {
            if matches!(get, Err(Error::Server(_))) && keys.len() > 1 && !is_strict {
                get = run_one(server, Get::new(keys, read).key_by_key(), effort);
            }
            if let Some(refusal) = get.as_mut().ok().and_then(|get| get.refusal.take()) {
                settle(Err(refusal))?;
            }
            settle(get.and_then(|Get { mut found, .. }| {
                meta::mark_placeholders(server, &mut found).map(|()| found)
            }))?;
        }
        Ok(failures)
    }
}

impl Remote {
    pub(super) fn new(cluster: Arc<Cluster>) -> Remote {
        Remote { cluster, failures: Failures::default() }
    }

    /// The position, in the order in which they were added, of the server that holds a key. The
    /// key is as stored, so escaped and with its namespace if that counts.
    pub fn server_index(&self, key: impl AsRef<[u8]>) -> usize {
        self.cluster.placement.server_of(key.as_ref())
    }

    #[cfg(feature = "tools")]
    pub(in crate::client) fn nodes(&self) -> Vec<super::node::Node> {
        self.cluster.servers.iter().map(super::node::Node::like).collect()
    }
}

fn store_command<'a>(key: &'a Key, write: &Write<'a>) -> Result<Command<'a>> {
    let Write { mode, value, flags, .. } = *write;
    let exptime = exptime(write.expiry_by_steps_of(CLOCK_STEP));
    // A server would not wait for such a body, and would run it as commands.
    if value.len() > MAX_BINARY_BODY_BYTES - KIB {
        return Err(Error::TooLarge);
    }
    Ok(Command::Store { mode, key: key.as_bytes(), value, flags, exptime })
}

fn outcome(reply: Reply, mode: StoreMode) -> Outcome {
    match (reply, mode) {
        (Reply::Done, _) => Outcome::Stored,
        (Reply::Exists, StoreMode::Cas(_)) => Outcome::Changed,
        (Reply::NotFound, StoreMode::Cas(_)) => Outcome::NotFound,
        _ => Outcome::NotStored,
    }
}

impl Backend for Remote {
    fn get(&mut self, keys: &[Key], read: Read) -> Result<Vec<Option<Item>>> {
        let cluster = &*self.cluster;
        let mut shares = BTreeMap::<_, Vec<_>>::new();
        let mut first_places = HashMap::with_capacity(keys.len());
        for (place, key) in keys.iter().enumerate() {
            if *first_places.entry(key.as_bytes()).or_insert(place) == place {
                shares.entry(cluster.home(key)).or_default().push(key);
            }
        }
        let mut items = vec![None; keys.len()];
        let failures = cluster.read(&shares, read, |found| {
            found
                .into_iter()
                .for_each(|(key, item)| items[first_places[key.as_bytes()]] = Some(item))
        })?;
        failures.into_iter().for_each(|failure| self.failures.push(failure));
        for (place, key) in keys.iter().enumerate().filter(|_| first_places.len() < keys.len()) {
            items[place] = items[first_places[key.as_bytes()]].clone();
        }
        Ok(items)
    }

    fn store(&mut self, key: &Key, write: Write) -> Result<Outcome> {
        let effort = if write.best_effort { Effort::UnlessDead } else { Effort::Twice };
        Ok(outcome(self.cluster.write_one(key, store_command(key, &write)?, effort)?, write.mode))
    }

    fn store_many(&mut self, writes: &[(&Key, Write)]) -> Result<Vec<Outcome>> {
        let is_best_effort = writes.iter().all(|(_, write)| write.best_effort);
        let effort = if is_best_effort { Effort::UnlessDead } else { Effort::Once };
        let mut unsent = Ok(());
        let commands = writes.iter().filter_map(|(key, write)| {
            let command = store_command(key, write).map_err(|error| unsent = Err(error)).ok()?;
            Some((self.cluster.home(key), command))
        });
        let replies = self.cluster.write(commands, effort)?.into_iter().zip(writes);
        unsent.map(|()| replies.map(|(reply, (_, write))| outcome(reply, write.mode)).collect())
    }

    fn count(&mut self, key: &Key, delta: Delta) -> Result<Option<u64>> {
        let command = Command::Count(key.as_bytes(), delta);
        let reply = self.cluster.write_one(key, command, Effort::Twice)?;
        Ok(if let Reply::Number(number) = reply { Some(number) } else { None })
    }

    fn touch(&mut self, key: &Key, expiry: Expiry) -> Result<bool> {
        let command = Command::Touch(key.as_bytes(), exptime(expiry));
        Ok(self.cluster.write_one(key, command, Effort::Twice)? == Reply::Done)
    }

    fn delete(&mut self, key: &Key) -> Result<bool> {
        let command = Command::Delete(key.as_bytes());
        Ok(self.cluster.write_one(key, command, Effort::Twice)? == Reply::Done)
    }

    fn delete_many(&mut self, keys: &[Key]) -> Result<usize> {
        let commands =
            keys.iter().map(|key| (self.cluster.home(key), Command::Delete(key.as_bytes())));
        let replies = self.cluster.write(commands, Effort::Once)?;
        Ok(replies.into_iter().filter(|&reply| reply == Reply::Done).count())
    }

    fn flush(&mut self, delay: Duration, stagger: Duration) -> Result<()> {
        let commands = (0..self.cluster.servers.len()).map(|home| {
            let delay = delay.saturating_add(stagger.saturating_mul(home as u32));
            (home, Command::Flush(if delay.is_zero() { 0 } else { exptime(delay.into()) }))
        });
        self.cluster.write(commands, Effort::Twice).map(drop)
    }

    fn stats(&mut self) -> Vec<ServerStats> {
        let calls = self.cluster.servers.iter().map(|server| Call::new(server, Stats::default()));
        run(calls, Effort::Once)
            .map(|(server, stats)| {
                ServerStats::new(server.address.to_string(), stats.map(|stats| stats.found))
            })
            .collect()
    }

    fn concurrent_handle(&self) -> Option<Box<dyn Backend>> {
        Some(Box::new(Remote::new(self.cluster.clone())))
    }

    fn take_hidden_failures(&mut self) -> Vec<Error> {
        self.failures.take()
    }

    /// In one round trip, as a key and its lease are on one server.
    fn delete_and_find_leases(&mut self, deletion: Deletion) -> Deleted {
        let commands = deletion.keys.iter().zip(deletion.leases).flat_map(|(key, lease)| {
            let probe = Command::Probe(lease.as_bytes(), exptime(lease::LIFE.into()));
            let home = self.cluster.home(key);
            [(home, probe), (home, Command::Delete(key.as_bytes()))]
        });
        let effort = match deletion {
            Deletion { best_effort: true, .. } => Effort::UnlessDead,
            Deletion { is_batch: true, .. } => Effort::Once,
            _ => Effort::Twice,
        };
        let (replies, ended) = self.cluster.write_each(commands, effort);
        let found = |offset| {
            let replies = &replies;
            (0..deletion.keys.len()).filter(move |at| replies[2 * at + offset] == Reply::Done)
        };
        (ended.map(|()| found(1).count()), Ok(found(0).collect()))
    }
}
