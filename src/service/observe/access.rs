//! What a request does with its key, whichever protocol it came in.

use crate::limits::MAX_KEY_BYTES;
use crate::protocol::Request;
use crate::protocol::binary::Command;
use crate::protocol::meta::Verb;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Sends the item's value.
    Read,
    /// Brings a value. Of a large one, this counts only what came with the request.
    Write { value_bytes: usize },
    /// Needs the item, but moves no value.
    Other,
}

impl Access {
    /// With the key as the store knows it. None if the request will not reach the store.
    pub fn of<'a>(
        request: &Request<'a>,
        decoded: &'a mut [u8; MAX_KEY_BYTES],
    ) -> Option<(Access, &'a [u8])> {
        let mut key = request.key().filter(|key| (1..=MAX_KEY_BYTES).contains(&key.len()));
        let write =
            |value: Option<&[u8]>| Access::Write { value_bytes: value.map_or(0, <[u8]>::len) };
        let access = match request {
            Request::Get { .. } => Access::Read,
            Request::Storage(storage) => write(storage.value),
            Request::Binary(request) => match request.command {
                Command::Get { .. } | Command::GetAndTouch { .. } => Access::Read,
                Command::Store(_) => write(request.value),
                Command::Touch | Command::Delete | Command::Count { .. } => Access::Other,
                _ => return None,
            },
            Request::Meta(request) => {
                let flags = request.parse_flags().ok()?;
                if flags.has(b'b') {
                    key = request.decode_key(decoded).ok();
                }
                match request.verb {
                    Verb::Get if flags.has(b'v') => Access::Read,
                    Verb::Set => write(request.value),
                    _ => Access::Other,
                }
            }
            _ => Access::Other,
        };
        Some((access, key?))
    }
}
