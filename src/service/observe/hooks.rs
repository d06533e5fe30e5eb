//! Where the service tells the observer what happens.

use super::{Access, Load};
use crate::common::operation::Refusal;
use crate::common::time::Now;
use crate::limits::{LARGE_VALUE_BYTES, MAX_KEY_BYTES};
use crate::protocol::watch::{CloseReason, Event, Kind, Kinds, Shape};
use crate::protocol::{Error, Request};
use crate::service::Service;
use crate::service::output::Output;
use crate::service::session::{Ending, Session, Stop};
use crate::store::{Delete, Evicted, Handle, Item, Key, Write};

fn shape(item: Item) -> Shape {
    Shape { class_id: item.class().id(), value_bytes: item.value().len() }
}

impl Service {
    /// The caller owes this when the watchers, the verbosity or `stats detail` have changed.
    pub(in crate::service) fn update_observer(&mut self) {
        let watchers = &self.observer.watchers;
        let is_watched = watchers.want(Kind::Fetchers) || watchers.want(Kind::Mutations);
        self.store.log_evictions(watchers.want(Kind::Evictions));
        self.observer.see_all(is_watched || self.detail.is_on || self.verbosity > 1);
    }

    /// Looks at a request for which the countdown is due, before it runs.
    pub(in crate::service) fn observe(&mut self, session: &Session, request: &Request, key: Key) {
        let (now, decoded) = (self.store.now(), &mut [0; MAX_KEY_BYTES]);
        let (store, observer) = (&self.store, &mut self.observer);
        let connection = session.id;
        observer.connection = connection;
        let weight = observer.sample(now.uptime_ms);
        let access = Access::of(request, decoded).filter(|_| session.is_logged_in);
        let Some((access, bytes)) = access else { return };
        let key = if std::ptr::eq(bytes, key.bytes) { key } else { store.key(bytes) };
        let event = || Event::Fetched { key: bytes, found: store.peek(key).map(shape), connection };
        observer.watchers.tell(Kind::Fetchers, now, event);
        let Some(weight) = weight else { return };
        let value_bytes = match access {
            Access::Write { value_bytes } => Some(value_bytes),
            Access::Read => store.peek(key).map(|item| item.value().len()),
            Access::Other => store.peek(key).map(|_| 0),
        };
        let small_bytes = value_bytes.filter(|&len| len < LARGE_VALUE_BYTES).unwrap_or(0);
        let load = Load {
            requests: 1.0,
            bytes: (bytes.len() + small_bytes) as f32,
            misses: value_bytes.is_none().into(),
        };
        observer.hot_keys.record(bytes, key.hash(), load.times(weight));
    }

    /// For a write that is large or watched. `end_bytes` of its value came with the request.
    #[inline(never)]
    pub(in crate::service) fn observe_write(
        &mut self,
        key: Key,
        end_bytes: usize,
        write: &Write,
        outcome: Result<Handle, Refusal>,
    ) {
        let (store, now, connection) = (&self.store, self.store.now(), self.observer.connection);
        let start_bytes = self.arrived.as_ref().map_or(0, |(_, len)| *len);
        self.observer.note_large_value(key, start_bytes, now.uptime_ms);
        let value_bytes = start_bytes + end_bytes;
        self.observer.watchers.tell(Kind::Mutations, now, || {
            let class_id = outcome.map_or(0, |handle| store.item(handle).class().id());
            Event::Stored {
                key: key.bytes,
                mode: write.mode,
                has_cas: write.if_cas.is_some(),
                refusal: outcome.err(),
                ttl_secs: write.deadline.remaining_secs(now),
                shape: Shape { class_id, value_bytes },
                connection,
            }
        });
    }

    /// Deletes, and tells the watchers under the name of `command`.
    pub(in crate::service) fn delete_observed(
        &mut self,
        key: Key,
        delete: &Delete,
        command: &'static str,
    ) -> Result<(), Refusal> {
        let is_watched = self.observer.watchers.want(Kind::Deletions) && !delete.invalidates;
        let before = is_watched.then(|| self.store.peek(key).map(shape)).flatten();
        self.store.delete(key, delete)?;
        if let Some(shape) = before {
            let event = || Event::Deleted { key: key.bytes, command, shape };
            self.observer.watchers.tell(Kind::Deletions, self.store.now(), event);
        }
        Ok(())
    }

    pub(in crate::service) fn observe_opening(&mut self, connection: usize, now: Now) {
        self.tell_of_connection(connection, None, now);
    }

    /// While the session's peer is still known.
    pub(in crate::service) fn observe_closing(&mut self, session: &Session, ending: Ending) {
        if session.is_watcher {
            self.observer.watchers.remove(session.id);
            self.update_observer();
        }
        let reason = match ending {
            _ if session.parser.has_failed() => CloseReason::Error,
            Ending::Failed | Ending::GivenUp => CloseReason::Error,
            Ending::Normal => CloseReason::Normal,
            Ending::Idle => CloseReason::IdleTimeout,
            Ending::ServerStopped => CloseReason::Shutdown,
        };
        self.tell_of_connection(session.id, Some(reason), self.store.now());
    }

    fn tell_of_connection(&mut self, connection: usize, closed: Option<CloseReason>, now: Now) {
        let address = || self.peers.get(connection).and_then(|peer| peer.address);
        let event = || Event::Connection { address: address(), closed, connection };
        self.observer.watchers.tell(Kind::Connections, now, event);
    }

    pub(in crate::service) fn start_watching(
        &mut self,
        connection: usize,
        kinds: Kinds,
    ) -> Result<(), Error> {
        if !self.config.allows_watch || (kinds.show_keys() && !self.config.allows_listing) {
            return Err(Error::WatchNotAllowed);
        }
        self.tell_of_evictions();
        if !self.observer.watchers.add(connection, kinds) {
            return Err(Error::TooManyWatchers);
        }
        self.update_observer();
        Ok(())
    }

    /// A watcher's input is ignored, but its end is the only sign that the watcher has gone.
    #[cold]
    pub(in crate::service) fn serve_watcher(
        &mut self,
        session: &Session,
        at_end: bool,
        out: &mut Output,
    ) -> Stop {
        match self.observer.watchers.take_lines(session.id, out.room(), out.bytes) {
            _ if at_end => Stop::Closed,
            true => Stop::NeedsInput,
            false => Stop::Yielded,
        }
    }

    /// The id of a session that has lines to send. After each turn, the caller owes each a run.
    #[inline]
    pub fn take_watcher_with_news(&mut self) -> Option<usize> {
        if self.observer.watchers.count() == 0 {
            return None;
        }
        self.tell_of_evictions();
        self.observer.watchers.announce_one()
    }

    #[cold]
    fn tell_of_evictions(&mut self) {
        let (watchers, now) = (&mut self.observer.watchers, self.store.now());
        let lost = self.store.take_evictions(|evicted: &Evicted| {
            watchers.tell(Kind::Evictions, now, || Event::Evicted {
                key: &evicted.key,
                was_fetched: evicted.was_fetched,
                ttl_secs: evicted.deadline.remaining_secs(now),
                idle_secs: evicted.idle_secs,
                shape: Shape { class_id: evicted.class.id(), value_bytes: evicted.value_bytes },
            })
        });
        watchers.tell_of_loss(Kind::Evictions, lost);
    }
}
