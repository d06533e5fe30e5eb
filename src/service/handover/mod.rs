//! The service's part in passing a running cache from one server to the next.

mod arrival;
mod questions;
mod sessions;

pub use arrival::{Arrival, Predecessor};
pub use questions::Question;
pub use sessions::PassedSession;

use arrayvec::ArrayVec;

use super::Service;
use crate::common::time::Now;
use crate::limits::GROUP_CONNECTIONS;
use crate::protocol::binary::Command;
use crate::protocol::words::Words;
use crate::protocol::{Admin, Parser, Request, StatsGroup};

#[derive(Default)]
pub enum Transition {
    #[default]
    None,
    /// Its connections are about to pass, so none may begin what could not pass with it.
    Leaving,
    /// The predecessor still has a part of the cache.
    Arriving(Box<Arrival>),
}

impl Service {
    #[inline]
    pub fn is_in_transition(&self) -> bool {
        !matches!(self.transition, Transition::None)
    }

    #[inline]
    pub fn arrival(&self) -> Option<&Arrival> {
        if let Transition::Arriving(arrival) = &self.transition { Some(arrival) } else { None }
    }

    /// Fetches the items that a group of connections most likely asks for first, in one round trip.
    #[cold]
    pub fn fetch_ahead<'a>(&mut self, inputs: impl Iterator<Item = &'a [u8]>, now: Now) {
        self.store.set_time(now);
        let guess = |input| Request::Delete { key: Parser::guess_key(input), noreply: false };
        let guesses: ArrayVec<_, GROUP_CONNECTIONS> = inputs.map(guess).collect();
        self.fetch_for(&guesses.iter().collect::<ArrayVec<_, GROUP_CONNECTIONS>>());
    }

    /// Fetches what the requests need, and returns how many of them may run now.
    #[cold]
    pub(super) fn prepare_in_transition(&mut self, requests: &[&Request]) -> usize {
        let is_leaving = self.arrival().is_none();
        let must_wait = |request: &&Request| match lasting_work(request) {
            Some(Lasting::OverAllKeys) => true,
            Some(Lasting::Other) => is_leaving,
            None => false,
        };
        self.fetch_for(&requests[..requests.iter().position(must_wait).unwrap_or(requests.len())])
    }
}

/// What a request begins that outlasts its turn.
enum Lasting {
    OverAllKeys,
    Other,
}

fn lasting_work(request: &Request) -> Option<Lasting> {
    let group = match request {
        Request::Admin { command: Admin::List { .. } | Admin::DeletePrefix(_), .. } => {
            return Some(Lasting::OverAllKeys);
        }
        Request::Admin { command: Admin::Watch(_), .. } => return Some(Lasting::Other),
        Request::Admin { command: Admin::Stats(group), .. } => *group,
        Request::Binary(request) if request.command == Command::Stat => {
            StatsGroup::parse(Words(request.key)).ok()?
        }
        _ => return None,
    };
    match group {
        StatsGroup::Prefixes(_) => Some(Lasting::OverAllKeys),
        StatsGroup::Connections => Some(Lasting::Other),
        _ => None,
    }
}
