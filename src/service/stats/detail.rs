//! `stats detail`: counts of requests by the part of the key before a delimiter.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::limits::MAX_DETAIL_PREFIXES;
use crate::protocol::Request;
use crate::protocol::binary::Command;

#[derive(Default)]
struct Counts {
    gets: u64,
    hits: u64,
    sets: u64,
    deletes: u64,
}

pub struct Detail {
    pub is_on: bool,
    pub delimiter: u8,
    prefixes: BTreeMap<Vec<u8>, Counts>,
}

impl Detail {
    /// Naming a delimiter turns the counting on.
    pub fn new(delimiter: Option<u8>) -> Detail {
        Detail {
            is_on: delimiter.is_some(),
            delimiter: delimiter.unwrap_or(b':'),
            prefixes: BTreeMap::new(),
        }
    }

    pub fn clear(&mut self) {
        self.prefixes.clear();
    }

    #[cold]
    pub fn record(&mut self, request: &Request, is_hit: impl FnOnce() -> bool) {
        let key = request.key().unwrap_or_default();
        let Some(prefix) = memchr::memchr(self.delimiter, key).map(|end| &key[..end]) else {
            return;
        };
        let command =
            if let Request::Binary(request) = request { Some(request.command) } else { None };
        let count: fn(&mut Counts) = match (request, command) {
            (Request::Get { .. }, _)
            | (_, Some(Command::Get { .. } | Command::GetAndTouch { .. })) => match is_hit() {
                true => |counts| (counts.gets, counts.hits) = (counts.gets + 1, counts.hits + 1),
                false => |counts| counts.gets += 1,
            },
            (Request::Storage(_), _) | (_, Some(Command::Store(_))) => |counts| counts.sets += 1,
            (Request::Delete { .. }, _) | (_, Some(Command::Delete)) => {
                |counts| counts.deletes += 1
            }
            _ => return,
        };
        if let Some(counts) = self.prefixes.get_mut(prefix) {
            count(counts);
        } else if self.prefixes.len() < MAX_DETAIL_PREFIXES {
            count(self.prefixes.entry(prefix.to_vec()).or_default());
        }
    }

    pub fn dump(&self) -> String {
        let mut text = String::new();
        for (prefix, Counts { gets, hits, sets, deletes }) in &self.prefixes {
            let prefix = prefix.escape_ascii();
            let _ =
                write!(text, "PREFIX {prefix} get {gets} hit {hits} set {sets} del {deletes}\r\n");
        }
        text + "END\r\n"
    }
}
