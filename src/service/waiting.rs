//! Whether a request can run now, or must wait for a later turn.

use super::{Output, Service, Session, Stop};
use crate::limits::{DIRECT_WRITE_BYTES, MAX_KEY_BYTES};
use crate::operation::Mode;
use crate::protocol::Request;
use crate::protocol::binary::Command;
use crate::protocol::meta::Verb;
use crate::store::Key;

/// What a request will do that takes room.
enum Effect {
    SendsValue,
    Stores(Mode, Option<u64>),
}

fn effect(request: &Request) -> Option<Effect> {
    Some(match request {
        Request::Get { .. } => Effect::SendsValue,
        Request::Storage(storage) => Effect::Stores(storage.mode, storage.if_cas),
        Request::Binary(request) => match request.command {
            Command::Get { .. } | Command::GetAndTouch { .. } => Effect::SendsValue,
            Command::Store(mode) => Effect::Stores(mode, request.if_cas()),
            _ => return None,
        },
        Request::Meta(request) => match (request.verb, request.parse_flags().ok()?) {
            (Verb::Get, flags) if flags.has(b'v') => Effect::SendsValue,
            (Verb::Set, flags) => Effect::Stores(flags.set_mode().ok()?, flags.if_cas()),
            _ => return None,
        },
        _ => return None,
    })
}

impl Service {
    #[inline]
    pub(super) fn reason_to_wait(
        &mut self,
        session: &Session,
        request: &Request,
        key: Key,
        out: &Output,
        stop_at: u64,
    ) -> Option<Stop> {
        let may_lack_room =
            request.value_len() >= DIRECT_WRITE_BYTES || out.max_value_bytes.is_some();
        let stop = if out.is_full() || self.store.work() >= stop_at {
            Stop::Yielded
        } else if may_lack_room && session.is_logged_in {
            self.lack_of_room(request, key, out, stop_at)?
        } else {
            return None;
        };
        self.traffic.yields += 1;
        Some(stop)
    }

    #[inline(never)]
    fn lack_of_room(
        &mut self,
        request: &Request,
        key: Key,
        out: &Output,
        stop_at: u64,
    ) -> Option<Stop> {
        let mut buffer = [0; MAX_KEY_BYTES];
        let key = match request {
            Request::Meta(meta) if meta.parse_flags().ok()?.has(b'b') => {
                self.store.key(meta.decode_key(&mut buffer).ok()?)
            }
            _ => key,
        };
        match (effect(request)?, request.value_len()) {
            (Effect::SendsValue, _) => (self.store.peek(key)?.value().len()
                > out.max_value_bytes?)
                .then_some(Stop::NeedsRoom),
            (Effect::Stores(..), _) => None,
        }
    }
}
