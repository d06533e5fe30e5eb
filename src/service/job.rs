//! A command over all keys or all connections, and how far it has come.

use super::observe::Survey;
use super::stats::table::Format;
use crate::protocol::Listing;
use crate::protocol::text::reply::push_line;
use crate::store::Cursor;

pub enum Job {
    List { listing: Listing, cursor: Cursor, prefix: Vec<u8>, classes: u64, left: u64 },
    DeletePrefix { cursor: Cursor, prefix: Vec<u8>, deleted: u64, noreply: bool },
    ListConnections { next_id: usize, format: Format },
    Survey { survey: Box<Survey>, format: Format },
}

impl Job {
    /// A limit of zero is none.
    pub fn list(
        listing: Listing,
        prefix: &[u8],
        classes: u64,
        limit: u32,
        out: &mut Vec<u8>,
    ) -> Box<Job> {
        if matches!(listing, Listing::Metadump | Listing::Mgdump) {
            push_line(out, "OK");
        }
        let left = if limit == 0 { u64::MAX } else { limit.into() };
        Box::new(Job::List {
            listing,
            cursor: Cursor::default(),
            prefix: prefix.to_vec(),
            classes,
            left,
        })
    }

    pub fn delete_prefix(prefix: &[u8], noreply: bool) -> Box<Job> {
        Box::new(Job::DeletePrefix {
            cursor: Cursor::default(),
            prefix: prefix.to_vec(),
            deleted: 0,
            noreply,
        })
    }
}
