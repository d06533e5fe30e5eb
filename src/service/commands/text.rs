//! The classic text commands on one key.

use crate::common::operation::Refusal;
use crate::common::probe::{self, Event};
use crate::protocol::text::reply::{self, push_line};
use crate::protocol::watch::Kind;
use crate::protocol::{Error, GetForm, Protocol, Storage};
use crate::service::Service;
use crate::service::output::Output;
use crate::service::session::{GetProgress, Session};
use crate::store::{Count, Data, Delete, Handle, Key, Write};

impl Service {
    #[inline]
    pub(in crate::service) fn get(
        &mut self,
        session: &mut Session,
        key: Key,
        form: GetForm,
        is_last: bool,
        out: &mut Output,
    ) {
        let protocol = session.parser.protocol();
        // The key is empty where a line ends in very many spaces.
        if session.get != GetProgress::Failed && !key.bytes.is_empty() {
            let deadline = form.touches.then(|| self.store.now().deadline(form.exptime));
            match self.store.get(key, deadline).map(|handle| (handle, self.store.item(handle))) {
                None => reply::push_miss(out.bytes, protocol),
                Some((_, item))
                    if protocol == Protocol::Line && !reply::fits_on_a_line(item.value()) =>
                {
                    push_line(out.bytes, Error::ValueHasLineEnd.line());
                    session.get = GetProgress::Failed;
                }
                Some((handle, item)) => {
                    let (value, cas) = (item.value(), form.with_cas.then(|| item.cas()));
                    reply::push_value_line(
                        out.bytes,
                        protocol,
                        key.bytes,
                        item.flags(),
                        value.len(),
                        cas,
                    );
                    session.get =
                        if is_last { GetProgress::NothingFound } else { GetProgress::Found };
                    // Most values are in one piece, and finding that again costs a tenth of a get.
                    match value.as_slice() {
                        Some(bytes) => out.bytes.extend_from_slice(bytes),
                        None => self.send_value(key, handle, b"", out),
                    }
                    return match is_last {
                        true => out.bytes.extend_from_slice(b"\r\nEND\r\n"),
                        false => out.bytes.extend_from_slice(b"\r\n"),
                    };
                }
            }
        }
        if is_last {
            match std::mem::take(&mut session.get) {
                GetProgress::Failed => {}
                progress => push_line(
                    out.bytes,
                    reply::end_of_get(protocol, progress == GetProgress::Found),
                ),
            }
        }
    }

    #[inline]
    pub(in crate::service) fn storage(
        &mut self,
        protocol: Protocol,
        key: Key,
        storage: &Storage,
    ) -> &'static str {
        let deadline = self.store.now().deadline(storage.exptime);
        let write =
            Write { if_cas: storage.if_cas, ..Write::new(storage.mode, storage.flags, deadline) };
        match self.write(key, storage.value, &write) {
            Ok(_) => "STORED",
            Err(refusal) => reply::refusal(protocol, refusal),
        }
    }

    /// Takes a value as the parser gives it: none if it was not received.
    #[inline]
    pub(in crate::service) fn write(
        &mut self,
        key: Key,
        value: Option<&[u8]>,
        write: &Write,
    ) -> Result<Handle, Refusal> {
        let end = value.unwrap_or_default();
        let outcome = match (&self.arrived, value) {
            (None, Some(_)) => self.store.write_data(key, Data { start: None, end }, write),
            (Some((Some(start), _)), Some(_)) => {
                self.store.write_data(key, Data { start: Some(start), end }, write)
            }
            _ => Err(self.refuse_value(key, write)),
        };
        if self.arrived.is_some() || self.observer.watchers.want(Kind::Mutations) {
            self.observe_write(key, end.len(), write, outcome);
        }
        outcome
    }

    /// The request may not have ended yet, so this changes no item.
    #[cold]
    fn refuse_value(&mut self, key: Key, write: &Write) -> Refusal {
        self.outdated = write.outdates().then(|| key.bytes.into());
        if let Some((None, _)) = self.arrived {
            probe::note(|| Event::UploadGivenUp);
            return self.store.note_refusal(Refusal::OutOfMemory);
        }
        self.store.note_refusal(Refusal::TooLarge)
    }

    /// Adds an item's value to the output, and then `end`.
    #[inline(always)]
    pub(in crate::service) fn send_value(
        &mut self,
        key: Key,
        item: Handle,
        end: &[u8],
        out: &mut Output,
    ) {
        if let Some(len) = out.push_value(&mut self.store, item, end) {
            self.observer.note_large_value(key, len, self.store.now().uptime_ms);
        }
    }

    pub(in crate::service) fn delete(&mut self, key: Key) -> &'static str {
        if self.delete_observed(key, &Delete::default(), "delete").is_ok() {
            "DELETED"
        } else {
            "NOT_FOUND"
        }
    }

    pub(in crate::service) fn touch(&mut self, key: Key, exptime: i64) -> &'static str {
        let deadline = self.store.now().deadline(exptime);
        if self.store.get(key, Some(deadline)).is_some() { "TOUCHED" } else { "NOT_FOUND" }
    }

    pub(in crate::service) fn count(
        &mut self,
        key: Key,
        delta: u64,
        decrements: bool,
        out: Option<&mut Vec<u8>>,
    ) {
        let mut digits = itoa::Buffer::new();
        let line = match self.store.count(key, &Count { delta, decrements, ..Count::default() }) {
            Ok(counted) => digits.format(counted.number),
            Err(Refusal::OutOfMemory) => Error::NoMemory.line(),
            Err(refusal) => reply::refusal(Protocol::Text, refusal),
        };
        if let Some(out) = out {
            push_line(out, line);
        }
    }
}
