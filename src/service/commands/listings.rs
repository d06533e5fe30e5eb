//! Commands over all keys or all connections, which run in steps while others are served.

use std::io::Write;

use crate::common::time::Now;
use crate::protocol::text::reply::push_line;
use crate::protocol::words::{push_expiry, push_field, push_number, push_uri_encoded};
use crate::protocol::{Listing, meta};
use crate::service::Service;
use crate::service::job::Job;
use crate::service::session::Session;
use crate::service::stats::table::Table;
use crate::store::{Class, Item, Mark};

impl Service {
    /// Takes one step, which is a turn's worth of work. True when the job is done.
    #[inline(never)]
    pub(in crate::service) fn advance_job(
        &mut self,
        session: &mut Session,
        out: &mut Vec<u8>,
    ) -> bool {
        session.job.take_if(|job| self.step(job, out));
        session.job.is_none()
    }

    fn step(&mut self, job: &mut Job, out: &mut Vec<u8>) -> bool {
        let now = self.store.now();
        let (next, cursor) = match job {
            Job::List { listing, cursor, prefix, classes, left } => {
                let is_wanted = |class: Class| *classes >> class.id() & 1 == 1;
                let has_any = Class::all()
                    .any(|class| is_wanted(class) && self.store.census().of(class).0 > 0);
                let list = |item: &Item| {
                    if *left > 0 && is_wanted(item.class()) && item.key().starts_with(prefix) {
                        push_listed(out, *listing, item, now);
                        *left -= 1;
                    }
                    true
                };
                let next = if has_any { self.store.scan(*cursor, list) } else { None }
                    .filter(|_| *left > 0);
                if next.is_none() {
                    push_line(out, if *listing == Listing::Mgdump { "EN" } else { "END" });
                }
                (next, cursor)
            }
            Job::DeletePrefix { cursor, prefix, deleted, noreply } => {
                let next = self.store.scan(*cursor, |item| {
                    let matches = item.key().starts_with(prefix);
                    *deleted += u64::from(matches);
                    !matches
                });
                if next.is_none() && !*noreply {
                    let _ = write!(out, "DELETED {deleted}\r\n");
                }
                (next, cursor)
            }
            Job::Survey { survey, format } => {
                let is_done = survey.step(&mut self.store);
                if is_done {
                    survey.report(Table::new(*format, out));
                }
                return is_done;
            }
            Job::ListConnections { next_id, format } => {
                return self.peers.list_some(next_id, Table::new(*format, out), now);
            }
        };
        next.inspect(|&next| *cursor = next).is_none()
    }
}

fn push_listed(out: &mut Vec<u8>, listing: Listing, item: &Item, now: Now) {
    let expiry = item.deadline().unix_secs(now);
    match listing {
        Listing::Keys | Listing::Mgdump => {
            out.extend_from_slice(if listing == Listing::Keys { b"KEY " } else { b"mg " });
            meta::push_key(out, item.key());
            out.extend_from_slice(b"\r\n");
        }
        // This format has no escape, so it leaves out what would break its lines.
        Listing::Cachedump if item.key().iter().any(|byte| b" \r\n\0".contains(byte)) => {}
        Listing::Cachedump => {
            out.extend_from_slice(b"ITEM ");
            out.extend_from_slice(item.key());
            out.extend_from_slice(b" [");
            push_number(out, item.value().len() as u64);
            out.extend_from_slice(b" b;");
            push_field(out, expiry.unwrap_or(0));
            out.extend_from_slice(b" s]\r\n");
        }
        Listing::Metadump => {
            out.extend_from_slice(b"key=");
            push_uri_encoded(out, item.key());
            out.extend_from_slice(b" exp=");
            push_expiry(out, expiry);
            let fields = [
                (" la=", now.unix_secs().saturating_sub(item.idle_secs(now))),
                (" cas=", item.cas()),
                (
                    if item.has(Mark::Fetched) { " fetch=yes cls=" } else { " fetch=no cls=" },
                    item.class().id() as u64,
                ),
                (" size=", item.size_bytes() as u64),
                (" flags=", item.flags().into()),
            ];
            for (name, number) in fields {
                out.extend_from_slice(name.as_bytes());
                push_number(out, number);
            }
            out.extend_from_slice(b" \n");
        }
    }
}
