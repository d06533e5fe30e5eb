//! Runs a connection's input, in batches whose cache misses overlap.

use std::fmt::Display;

use arrayvec::ArrayVec;

use super::Service;
use super::output::Output;
use super::session::{GetProgress, Session, Stop};
use crate::common::probe::{self, Event, scale};
use crate::common::time::Now;
use crate::limits::{LOOK_AHEAD_REQUESTS, MAX_KEY_BYTES};
use crate::protocol::text::reply;
use crate::protocol::watch::NO_CONNECTION;
use crate::protocol::{Limits, Parser, Request};
use crate::store::{Key, Preview, Store};

/// A request that was parsed ahead of its turn.
struct Upcoming<'a> {
    request: Request<'a>,
    key: Key<'a>,
    /// The parser and the input's offset after it.
    parser: Parser,
    end: usize,
}

#[derive(Default)]
struct Batch<'a> {
    requests: ArrayVec<Upcoming<'a>, LOOK_AHEAD_REQUESTS>,
    preview: Preview,
}

impl<'a> Batch<'a> {
    #[inline(always)]
    fn add(&mut self, request: Request<'a>, parser: Parser, end: usize, store: &Store) {
        let key = request.key().map(|key| store.key(key)).unwrap_or_default();
        self.preview.add(key);
        self.requests.push(Upcoming { request, key, parser, end });
    }
}

impl Service {
    /// Starts loading the item that each connection's input most likely asks for first. Call
    /// [`Store::advance_preview`] before running each.
    pub fn preview<'a>(&self, inputs: impl Iterator<Item = &'a [u8]>, preview: &mut Preview) {
        inputs.for_each(|input| preview.add(self.store.key(Parser::guess_key(input))));
        self.store.begin_preview(preview);
    }

    /// Runs the requests in `input`, and returns how much of it they took. The rest must start
    /// the next call's input. `at_end` says that no more will come.
    pub fn run(
        &mut self,
        session: &mut Session,
        input: &[u8],
        at_end: bool,
        out: &mut Output,
        now: Now,
    ) -> (usize, Stop) {
        self.store.set_time(now);
        self.peers.note_activity(session.id, now);
        self.observer.keep_time(now.uptime_ms);
        if self.peers.take_revocation(session.id) && !session.log_out() {
            return (input.len(), Stop::Closed);
        }
        if session.is_watcher {
            return (input.len(), self.serve_watcher(session, at_end, out));
        }
        if session.job.is_some() && !self.advance_job(session, out.bytes) {
            return (0, Stop::Yielded);
        }
        let (taken, stop) = self.run_requests(session, input, at_end, out);
        if stop == Stop::Closed {
            out.bytes.extend_from_slice(&session.take_withheld_reply());
        }
        self.count_yields(session, stop == Stop::NeedsInput);
        (taken, stop)
    }

    /// As in memcached, a yield is a connection with more than `-R` requests waiting. Our turns also
    /// end after many keys or bytes, which is no sign of overload, and monitors must not alert on it.
    #[inline]
    fn count_yields(&mut self, session: &mut Session, has_run_out: bool) {
        while session.requests_in_a_row > self.config.requests_per_visit {
            session.requests_in_a_row -= self.config.requests_per_visit;
            self.traffic.yields += 1;
        }
        if has_run_out {
            session.requests_in_a_row = 0;
        }
    }

    #[inline]
    fn run_requests(
        &mut self,
        session: &mut Session,
        input: &[u8],
        at_end: bool,
        out: &mut Output,
    ) -> (usize, Stop) {
        let stop_at = self.store.work() + scale().visit_work;
        let (mut taken, mut requests_left) = (0, self.config.requests_per_visit);
        let mut batch = Batch::default();
        loop {
            if session.upload.is_some() {
                let (len, stop) =
                    self.advance_upload(session, &input[taken..], at_end, out, stop_at);
                taken += len;
                if let Some(stop) = stop {
                    return (taken, stop);
                }
            }
            if requests_left == 0 {
                return (taken, Stop::Yielded);
            }
            let mut waiting_parser =
                self.look_ahead(session, input, taken, at_end, requests_left, &mut batch);
            if self.is_in_transition() && self.shorten_in_transition(&mut batch) {
                if batch.requests.is_empty() {
                    return (taken, Stop::Held);
                }
                waiting_parser = None;
            }
            for (position, upcoming) in batch.requests.iter().enumerate() {
                self.store.advance_preview(&batch.preview, position);
                if out.is_full() || self.store.work() >= stop_at {
                    return (taken, Stop::Yielded);
                }
                let bytes = &input[taken..upcoming.end];
                (session.parser, taken) = (upcoming.parser, upcoming.end);
                session.requests_in_a_row += usize::from(upcoming.request.counts_as_one());
                if let Some(stop) =
                    self.execute(session, &upcoming.request, upcoming.key, bytes, out)
                {
                    return (taken, stop);
                }
            }
            if let Some(parser) = waiting_parser.filter(|_| session.upload.is_none()) {
                session.parser = parser;
                return (taken, if at_end { Stop::Closed } else { Stop::NeedsInput });
            }
            requests_left -= batch.requests.len();
        }
    }

    /// Leaves the requests that may run now. True if that is not all.
    #[cold]
    #[inline(never)]
    fn shorten_in_transition(&mut self, batch: &mut Batch) -> bool {
        let requests: ArrayVec<_, LOOK_AHEAD_REQUESTS> =
            batch.requests.iter().map(|upcoming| &upcoming.request).collect();
        let (ready, all) = (self.prepare_in_transition(&requests), requests.len());
        drop(requests);
        batch.requests.truncate(ready);
        ready < all
    }

    /// Parses a batch and starts loading its items, so that their cache misses overlap. Returns
    /// the parser if the batch ends because the input does.
    #[inline]
    fn look_ahead<'a>(
        &self,
        session: &Session,
        input: &'a [u8],
        mut end: usize,
        at_end: bool,
        most: usize,
        batch: &mut Batch<'a>,
    ) -> Option<Parser> {
        // The limits change with a login, so until then requests are parsed one by one.
        let (most, limits) = match session.is_logged_in {
            true => (most.min(LOOK_AHEAD_REQUESTS), &self.limits),
            false => (1, &Limits::BEFORE_LOGIN),
        };
        let (mut parser, mut is_waiting) = (session.parser, false);
        batch.requests.clear();
        batch.preview.clear();
        while batch.requests.len() < most {
            let rest = &input[end..];
            // The arms stay apart, so that a common request need not pass through the stack.
            if let Some((request, len)) = parser.parse_common(rest) {
                end += len;
                batch.add(request, parser, end, &self.store);
            } else if let Some((request, len)) = parser.parse(rest, at_end, limits) {
                end += len;
                batch.add(request, parser, end, &self.store);
            } else {
                is_waiting = true;
                break;
            }
        }
        self.store.begin_preview(&mut batch.preview);
        is_waiting.then_some(parser)
    }

    /// For callers off the hot path, which [`Service::execute`] is not copied into.
    #[inline(never)]
    pub(super) fn execute_apart(
        &mut self,
        session: &mut Session,
        request: &Request,
        key: Key,
        bytes: &[u8],
        out: &mut Output,
    ) -> Option<Stop> {
        if self.is_in_transition() {
            self.fetch_for(&[request]);
        }
        self.execute(session, request, key, bytes, out)
    }

    /// The session's parser stands after the request, which was `bytes`.
    #[inline(always)]
    fn execute(
        &mut self,
        session: &mut Session,
        request: &Request,
        key: Key,
        bytes: &[u8],
        out: &mut Output,
    ) -> Option<Stop> {
        if self.observer.is_due() {
            self.inspect(session, request, key, bytes);
        }
        let reply_start = out.bytes.len();
        probe::note(|| Event::Serves(session.id));
        let stop = self.dispatch(session, request, key, out);
        if !matches!(request, Request::Nothing | Request::LargeValue { .. }) {
            probe::note(|| Event::Ran {
                last_cas: self.store.last_cas(),
                stored_bytes: self.store.stored_bytes(),
            });
        }
        if session.parser.has_much_to_discard() && out.bytes.len() > reply_start {
            session.withheld = Some(out.bytes.split_off(reply_start).into());
        }
        if self.outdated.is_some() {
            session.outdated = self.outdated.take();
            self.drop_outdated_if_ended(session);
        }
        stop
    }

    #[cold]
    fn drop_outdated_if_ended(&mut self, session: &mut Session) {
        if let Some(key) = session.outdated.take_if(|_| !session.parser.is_discarding()) {
            self.store.drop_outdated(self.store.key(&key));
        }
    }

    /// All that looks at a request before it runs. They share one branch of the hot path.
    #[cold]
    #[inline(never)]
    fn inspect(&mut self, session: &Session, request: &Request, key: Key, bytes: &[u8]) {
        if self.verbosity > 1 {
            log_request(session, request, bytes);
        }
        if self.detail.is_on && session.is_logged_in {
            self.detail.record(request, || self.store.peek(key).is_some());
        }
        self.observe(session, request, key);
    }

    #[inline(always)]
    fn dispatch(
        &mut self,
        session: &mut Session,
        request: &Request,
        key: Key,
        out: &mut Output,
    ) -> Option<Stop> {
        let protocol = session.parser.protocol();
        if !session.is_logged_in && !matches!(request, Request::Nothing) {
            return self.execute_before_login(session, request, out.bytes);
        }
        let (line, noreply) = match *request {
            Request::Get { form, is_last, .. } => {
                self.get(session, key, form, is_last, out);
                return None;
            }
            Request::Meta(ref request) => {
                self.meta(request, key, out);
                return None;
            }
            Request::Binary(ref request) => return self.binary(session, request, key, out),
            Request::Admin { command, noreply } => {
                return self.admin(session, command, noreply, out.bytes);
            }
            Request::Storage(ref storage) => {
                (self.storage(protocol, key, storage), storage.noreply)
            }
            Request::Delete { noreply, .. } => (self.delete(key), noreply),
            Request::Touch { exptime, noreply, .. } => (self.touch(key, exptime), noreply),
            Request::Count { delta, decrements, noreply, .. } => {
                self.count(key, delta, decrements, (!noreply).then_some(out.bytes));
                return None;
            }
            Request::LargeValue { head, len } => {
                self.begin_upload(session, head, len);
                return None;
            }
            Request::Invalid { error, noreply } => {
                session.get = GetProgress::default();
                (error.line(), noreply)
            }
            Request::Nothing => {
                if !session.parser.is_discarding() {
                    out.bytes.extend_from_slice(&session.take_withheld_reply());
                }
                self.drop_outdated_if_ended(session);
                return None;
            }
            Request::Close => return Some(Stop::Closed),
        };
        if !noreply {
            reply::push_line(out.bytes, line);
        }
        None
    }
}

/// Logs no value, as a value may be a password.
#[cold]
fn log_request(session: &Session, request: &Request, bytes: &[u8]) {
    let id: &dyn Display = if session.id == NO_CONNECTION { &"udp" } else { &session.id };
    match request {
        Request::Nothing | Request::LargeValue { .. } => {}
        Request::Binary(request) => {
            log::info!("<{id} {:?} {}", request.command, request.key.escape_ascii())
        }
        _ if !session.is_logged_in => log::info!("<{id} a request before login"),
        _ => {
            let start = &bytes[..bytes.len().min(2 * MAX_KEY_BYTES)];
            let line = start.split(|&byte| byte == b'\n').next().unwrap_or_default();
            log::info!("<{id} {}", line.trim_ascii().escape_ascii());
        }
    }
}
