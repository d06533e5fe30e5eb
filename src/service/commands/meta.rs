//! The meta commands.

use std::io::Write as _;

use crate::common::operation::{Mode, Refusal};
use crate::common::time::{Deadline, Now};
use crate::limits::MAX_KEY_BYTES;
use crate::protocol::Error;
use crate::protocol::meta::{Flags, Request, Returns, Verb};
use crate::protocol::text::reply::push_line;
use crate::protocol::words::push_field;
use crate::service::Service;
use crate::service::output::Output;
use crate::service::stats::table::yes_or_no;
use crate::store::{Count, Delete, Fetch, Key, Mark, Write};

/// A request with its flags checked, at one moment.
struct Meta<'a> {
    request: &'a Request<'a>,
    flags: Flags,
    now: Now,
}

impl Meta<'_> {
    #[inline]
    fn deadline(&self, letter: u8, exptime: i64) -> Option<Deadline> {
        self.flags.has(letter).then(|| self.now.deadline(exptime))
    }

    #[inline]
    fn new_deadline(&self) -> Option<Deadline> {
        self.deadline(b'T', self.flags.exptime)
    }

    /// For an item that `N` creates. Of `N` and `T`, the later one counts.
    #[inline]
    fn create_deadline(&self) -> Option<Deadline> {
        let created = self.deadline(b'N', self.flags.create_exptime)?;
        self.new_deadline().filter(|_| self.request.has_in_order(b'N', b'T')).or(Some(created))
    }

    /// The deadline as it is when flag `letter` has its turn. `old` is none for a new item.
    fn deadline_at(&self, letter: u8, old: Option<Deadline>) -> Deadline {
        let earlier = self.request.flags.map(|word| word[0]).take_while(|&other| other != letter);
        earlier.fold(old.unwrap_or(Deadline::NEVER), |deadline, other| match other {
            b'T' => self.now.deadline(self.flags.exptime),
            b'N' if old.is_none() => self.now.deadline(self.flags.create_exptime),
            _ => deadline,
        })
    }

    fn ttl(&self, old: Option<Deadline>) -> Option<Option<u64>> {
        self.flags.has(b't').then(|| self.deadline_at(b't', old).remaining_secs(self.now))
    }

    /// Starts a reply with `VA` and the value's length, or with `HD` if no value follows.
    #[inline]
    fn push_hit(
        &self,
        out: &mut Vec<u8>,
        value_len: Option<usize>,
        returns: impl FnOnce() -> Returns,
    ) {
        match value_len {
            Some(len) => {
                out.extend_from_slice(b"VA");
                push_field(out, len as u64);
            }
            None => out.extend_from_slice(b"HD"),
        }
        self.request.push_returns(&self.flags, out, returns);
    }

    fn push_line(&self, out: &mut Vec<u8>, code: &str, returns: Returns) {
        out.extend_from_slice(code.as_bytes());
        self.request.push_returns(&self.flags, out, || returns);
        out.extend_from_slice(b"\r\n");
    }

    /// A reply without a value. `q` hides a success.
    fn push_outcome(
        &self,
        out: &mut Vec<u8>,
        refusal: Option<Refusal>,
        returns: Returns,
    ) -> Result<(), Error> {
        let code = match refusal {
            None if self.flags.has(b'q') => return Ok(()),
            None => "HD",
            Some(Refusal::NotStored) => "NS",
            Some(Refusal::Exists) => "EX",
            Some(Refusal::NotFound) => "NF",
            Some(Refusal::NotNumeric) => return Err(Error::NotNumeric),
            Some(Refusal::TooLarge) => return Err(Error::TooLarge),
            Some(Refusal::OutOfMemory) if self.request.verb == Verb::Set => {
                return Err(Error::NoMemoryToStore);
            }
            Some(Refusal::OutOfMemory) => return Err(Error::NoMemory),
        };
        self.push_line(out, code, returns);
        Ok(())
    }
}

impl Service {
    #[inline]
    pub(in crate::service) fn meta(&mut self, request: &Request, key: Key, out: &mut Output) {
        let outcome = match request.parse_flags() {
            Ok(flags) => {
                let meta = Meta { request, flags, now: self.store.now() };
                match meta.flags.has(b'b') {
                    true => self.meta_with_encoded_key(&meta, out),
                    false => self.meta_verb(&meta, key, out),
                }
            }
            Err(error) => Err(error),
        };
        if let Err(error) = outcome {
            let is_specific = matches!(
                error,
                Error::BadCountMode | Error::NotNumeric | Error::NoMemory | Error::OpaqueTooLong
            );
            let error = if request.verb == Verb::Count && !is_specific {
                Error::InvalidCountFlag
            } else {
                error
            };
            push_line(out.bytes, error.line());
        }
    }

    #[inline(never)]
    fn meta_with_encoded_key(&mut self, meta: &Meta, out: &mut Output) -> Result<(), Error> {
        let mut buffer = [0; MAX_KEY_BYTES];
        let key = self.store.key(meta.request.decode_key(&mut buffer)?);
        self.meta_verb(meta, key, out)
    }

    #[inline(always)]
    fn meta_verb(&mut self, meta: &Meta, key: Key, out: &mut Output) -> Result<(), Error> {
        match meta.request.verb {
            Verb::Get => self.meta_get(meta, key, out),
            Verb::Debug => self.meta_debug(meta, key, out.bytes),
            Verb::Set => return self.meta_set(meta, key, out.bytes),
            Verb::Delete => return self.meta_delete(meta, key, out.bytes),
            Verb::Count => return self.meta_count(meta, key, out.bytes),
        }
        Ok(())
    }

    #[inline]
    fn meta_get(&mut self, meta: &Meta, key: Key, out: &mut Output) {
        let flags = &meta.flags;
        let fetch = Fetch {
            new_deadline: meta.new_deadline(),
            create: meta.create_deadline(),
            new_cas: flags.new_cas(),
            recache_before: meta.deadline(b'R', flags.recache_exptime).and_then(
                |soon| match soon {
                    Deadline::NEVER => None,
                    // After a `T`, it is the new deadline that may be too near, whatever the old was.
                    _ if meta.request.has_in_order(b'T', b'R') => {
                        (meta.now.deadline(flags.exptime) < soon).then_some(Deadline(u64::MAX))
                    }
                    _ => Some(soon),
                },
            ),
            unnoticed: flags.has(b'u'),
        };
        let Some(fetched) = self.store.fetch(key, &fetch) else {
            if !flags.has(b'q') {
                meta.push_line(out.bytes, "EN", Returns::default());
            }
            return;
        };
        let item = self.store.item(fetched.handle);
        let value = item.value();
        let sends_value = flags.has(b'v') && flags.if_cas() != Some(item.cas());
        meta.push_hit(out.bytes, sends_value.then(|| value.len()), || Returns {
            cas: Some(item.cas()),
            client_flags: Some(item.flags()),
            size: Some(value.len()),
            ttl: meta.ttl(fetched.old_deadline),
            idle_secs: Some(fetched.idle_secs),
            was_fetched: Some(fetched.was_fetched),
        });
        for (is_so, flag) in
            [(fetched.was_won, b" Z"), (item.has(Mark::Stale), b" X"), (fetched.won, b" W")]
        {
            if is_so {
                out.bytes.extend_from_slice(flag);
            }
        }
        out.bytes.extend_from_slice(b"\r\n");
        if sends_value {
            self.send_value(key, fetched.handle, b"\r\n", out);
        }
    }

    fn meta_set(&mut self, meta: &Meta, key: Key, out: &mut Vec<u8>) -> Result<(), Error> {
        let (flags, mode) = (&meta.flags, meta.flags.set_mode()?);
        let creates = flags.has(b'N') && matches!(mode, Mode::Append | Mode::Prepend);
        let deadline =
            meta.now.deadline(if creates { flags.create_exptime } else { flags.exptime });
        let write = Write {
            if_cas: flags.if_cas(),
            new_cas: flags.new_cas(),
            accepts_stale: flags.has(b'I'),
            creates,
            ..Write::new(mode, flags.client_flags, deadline)
        };
        let stored =
            self.write(key, meta.request.value, &write).map(|handle| self.store.item(handle));
        let sent_len = |end: &[u8]| self.arrived.as_ref().map_or(0, |(_, len)| *len) + end.len();
        let size = stored.map(|item| item.value().len()).ok().or(meta.request.value.map(sent_len));
        let cas = Some(stored.map_or(0, |item| item.cas()));
        meta.push_outcome(out, stored.err(), Returns { cas, size, ..Returns::default() })
    }

    fn meta_delete(&mut self, meta: &Meta, key: Key, out: &mut Vec<u8>) -> Result<(), Error> {
        let flags = &meta.flags;
        let delete = Delete {
            if_cas: flags.if_cas(),
            new_cas: flags.new_cas(),
            invalidates: flags.has(b'I'),
            empties: flags.has(b'x').then_some(flags.client_flags),
            new_deadline: meta.new_deadline(),
        };
        meta.push_outcome(out, self.delete_observed(key, &delete, "md").err(), Returns::default())
    }

    fn meta_count(&mut self, meta: &Meta, key: Key, out: &mut Vec<u8>) -> Result<(), Error> {
        let flags = &meta.flags;
        let count = Count {
            delta: flags.delta(),
            decrements: flags.decrements()?,
            if_cas: flags.if_cas(),
            new_cas: flags.new_cas(),
            seed: meta.create_deadline().map(|deadline| (flags.initial, deadline)),
            new_deadline: meta.new_deadline(),
        };
        let counted = match self.store.count(key, &count) {
            Ok(counted) if !flags.has(b'q') => counted,
            outcome => return meta.push_outcome(out, outcome.err(), Returns::default()),
        };
        let mut digits = itoa::Buffer::new();
        let digits = flags.has(b'v').then(|| digits.format(counted.number));
        let cas = Some(self.store.item(counted.handle).cas());
        meta.push_hit(out, digits.map(str::len), || Returns {
            cas,
            ttl: meta.ttl(counted.old_deadline),
            ..Returns::default()
        });
        out.extend_from_slice(b"\r\n");
        if let Some(digits) = digits {
            push_line(out, digits);
        }
        Ok(())
    }

    fn meta_debug(&mut self, meta: &Meta, key: Key, out: &mut Vec<u8>) {
        self.traffic.meta_debugs += 1;
        let Some(item) = self.store.peek(key) else { return push_line(out, "EN") };
        out.extend_from_slice(b"ME ");
        out.extend_from_slice(meta.request.key);
        let _ = write!(
            out,
            " exp={} la={} cas={} fetch={} cls={} size={}\r\n",
            item.deadline().remaining_secs(meta.now).map_or(-1, |secs| secs as i64),
            item.idle_secs(meta.now),
            item.cas(),
            yes_or_no(item.has(Mark::Fetched)),
            item.class().id(),
            item.size_bytes(),
        );
    }
}
