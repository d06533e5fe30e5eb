//! The binary protocol's commands.

use crate::common::operation::{Mode, Refusal};
use crate::common::time::Deadline;
use crate::protocol::StatsGroup;
use crate::protocol::binary::{Command, DO_NOT_SEED, Request, Status};
use crate::protocol::text::reply::PROTOCOL_VERSION;
use crate::protocol::words::Words;
use crate::service::Service;
use crate::service::output::Output;
use crate::service::session::{Session, Stop};
use crate::service::stats::table::Format;
use crate::store::{Count, Delete, Key, Write};

fn status(refusal: Refusal) -> Status {
    match refusal {
        Refusal::NotStored => Status::NotStored,
        Refusal::Exists => Status::Exists,
        Refusal::NotFound => Status::NotFound,
        Refusal::NotNumeric => Status::NotNumeric,
        Refusal::TooLarge => Status::TooLarge,
        Refusal::OutOfMemory => Status::OutOfMemory,
    }
}

/// A quiet request hides a success.
#[inline]
fn answer(request: &Request, out: &mut Vec<u8>, outcome: Result<(u64, &[u8]), Status>) {
    match outcome {
        Ok(_) if request.quiet => {}
        Ok((cas, value)) => request.sender.push_ok(out, cas, b"", value),
        Err(status) => request.sender.push_error(out, status),
    }
}

impl Service {
    #[inline]
    pub(in crate::service) fn binary(
        &mut self,
        session: &mut Session,
        request: &Request,
        key: Key,
        out: &mut Output,
    ) -> Option<Stop> {
        match request.command {
            Command::Get { with_key } => self.binary_get(request, key, with_key, None, out),
            Command::Store(mode) => self.binary_store(request, key, mode, out.bytes),
            _ => return self.other_binary(session, request, key, out),
        }
        None
    }

    #[inline(never)]
    fn other_binary(
        &mut self,
        session: &mut Session,
        request: &Request,
        key: Key,
        out: &mut Output,
    ) -> Option<Stop> {
        const DONE: (u64, &[u8]) = (0, b"");
        let deadline = self.store.now().deadline(request.exptime().into());
        match request.command {
            Command::GetAndTouch { with_key } => {
                self.binary_get(request, key, with_key, Some(deadline), out)
            }
            Command::Touch => self.binary_get(request, key, false, Some(deadline), out),
            Command::Delete => {
                let delete = Delete { if_cas: request.if_cas(), ..Delete::default() };
                answer(
                    request,
                    out.bytes,
                    self.delete_observed(key, &delete, "delete").map(|()| DONE).map_err(status),
                );
            }
            Command::Count { decrements } => {
                self.binary_count(request, key, decrements, deadline, out.bytes)
            }
            Command::Flush => {
                let flushed = self.flush(request.exptime().into());
                answer(request, out.bytes, flushed.map(|()| DONE).or(Err(Status::AuthFailed)));
            }
            Command::Stat => {
                let format = Format::Binary(request.sender);
                match StatsGroup::parse(Words(request.key))
                    .and_then(|group| self.stats(session, group, format, out.bytes))
                {
                    Ok(()) => return Some(Stop::Yielded),
                    Err(_) => answer(request, out.bytes, Err(Status::NotFound)),
                }
            }
            Command::Noop => answer(request, out.bytes, Ok(DONE)),
            _ => return self.binary_without_store(session, request, out.bytes),
        }
        None
    }

    /// The commands that need no login. Any other that gets here lacks one.
    pub(in crate::service) fn binary_without_store(
        &mut self,
        session: &mut Session,
        request: &Request,
        out: &mut Vec<u8>,
    ) -> Option<Stop> {
        let (outcome, stop): (Result<&[u8], _>, _) = match request.command {
            Command::Version => (Ok(PROTOCOL_VERSION.as_bytes()), None),
            Command::Quit => (Ok(b""), Some(Stop::Closed)),
            Command::Refuse(status) => (Err(status), None),
            Command::ListMechanisms | Command::Login if self.credentials.is_none() => {
                (Err(Status::UnknownCommand), None)
            }
            Command::ListMechanisms => (Ok(b"PLAIN"), None),
            Command::Login if self.sasl_login(session, request) => {
                (Ok(b"Authenticated"), Some(Stop::Yielded))
            }
            Command::Login => (Err(Status::AuthFailed), Some(Stop::Yielded)),
            _ => (Err(Status::AuthFailed), Some(Stop::Closed)),
        };
        answer(request, out, outcome.map(|value| (0, value)));
        stop
    }

    #[inline(always)]
    fn binary_get(
        &mut self,
        request: &Request,
        key: Key,
        with_key: bool,
        deadline: Option<Deadline>,
        out: &mut Output,
    ) {
        let returned_key = if with_key { key.bytes } else { b"" };
        let Some(handle) = self.store.get(key, deadline) else {
            match (request.quiet, with_key) {
                (true, _) => {}
                (_, true) => {
                    request.sender.header(Status::NotFound, 0).push(out.bytes, b"", returned_key, 0)
                }
                (_, false) => request.sender.push_error(out.bytes, Status::NotFound),
            }
            return;
        };
        let item = self.store.item(handle);
        let (header, flags) =
            (request.sender.header(Status::Ok, item.cas()), item.flags().to_be_bytes());
        if request.command == Command::Touch {
            return header.push(out.bytes, &flags, b"", 0);
        }
        let value = item.value();
        header.push(out.bytes, &flags, returned_key, value.len());
        self.send_value(key, handle, b"", out);
    }

    #[inline]
    fn binary_store(&mut self, request: &Request, key: Key, mode: Mode, out: &mut Vec<u8>) {
        let if_cas = request.if_cas();
        // With a CAS, memcached takes even an add as a compare-and-swap.
        let mode = if mode == Mode::Add && if_cas.is_some() { Mode::Set } else { mode };
        let deadline = self.store.now().deadline(request.exptime().into());
        let write = Write { if_cas, ..Write::new(mode, request.flags(), deadline) };
        let outcome = match (self.write(key, request.value, &write), mode) {
            (Ok(handle), _) => Ok((self.store.item(handle).cas(), &b""[..])),
            (Err(Refusal::NotStored), Mode::Add) => Err(Status::Exists),
            (Err(Refusal::NotStored), Mode::Replace) => Err(Status::NotFound),
            (Err(refusal), _) => Err(status(refusal)),
        };
        answer(request, out, outcome);
    }

    fn binary_count(
        &mut self,
        request: &Request,
        key: Key,
        decrements: bool,
        deadline: Deadline,
        out: &mut Vec<u8>,
    ) {
        let (delta, initial) = request.delta_and_initial();
        let seed = (request.exptime() != DO_NOT_SEED).then_some((initial, deadline));
        let count = Count { delta, decrements, if_cas: request.if_cas(), seed, ..Count::default() };
        match self.store.count(key, &count) {
            Ok(counted) => {
                let cas = self.store.item(counted.handle).cas();
                answer(request, out, Ok((cas, &counted.number.to_be_bytes())));
            }
            Err(refusal) => answer(request, out, Err(status(refusal))),
        }
    }
}
