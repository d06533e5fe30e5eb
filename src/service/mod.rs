//! Runs requests against the store and picks the replies. Takes bytes and `now`, and gives bytes.

mod admin;
mod binary;
mod classic;
mod credentials;
mod detail;
mod jobs;
mod latency;
mod login;
mod meta;
mod output;
mod peers;
mod stats;
#[cfg(any(test, fuzzing))]
pub mod test_peer;
#[cfg(test)]
mod tests;
mod waiting;

use arrayvec::ArrayVec;

pub use credentials::Credentials;
pub use output::Output;
pub use peers::Peer;
pub use stats::Traffic;

use crate::config::Config;
use crate::limits::*;
use crate::protocol::{Limits, Need, Parser, Protocol, Request, reply};
use crate::store::{Key, Preview, Store};
use crate::time::Now;
use detail::Detail;
use jobs::Job;
use latency::Latency;
use peers::Peers;

/// Why [`Service::run`] stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    NeedsInput,
    /// The turn's budget is spent or the output is full. Call again.
    Yielded,
    /// The next reply holds a value larger than the output has room for.
    NeedsRoom,
    /// Send the output, and close.
    Closed,
    /// Call [`Service::certificates_refreshed`] with the outcome, and then again.
    RefreshCertificates,
    ShutDown,
}

/// What the service remembers about one connection.
pub struct Session {
    id: usize,
    parser: Parser,
    job: Option<Box<Job>>,
    is_logged_in: bool,
    get: classic::GetProgress,
}

impl Session {
    pub fn need(&self) -> Need {
        self.parser.need()
    }

    pub fn is_logged_in(&self) -> bool {
        self.is_logged_in
    }

    pub fn is_in_junk(&self, input: &[u8]) -> bool {
        self.parser.is_in_junk(input)
    }
}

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

pub struct Service {
    pub store: Store,
    pub traffic: Traffic,
    pub latency: Latency,
    config: Config,
    credentials: Option<Credentials>,
    peers: Peers,
    detail: Detail,
    verbosity: u32,
}

impl Service {
    pub fn new(store: Store, config: &Config, credentials: Option<Credentials>) -> Service {
        Service {
            store,
            traffic: Traffic::default(),
            latency: Latency::default(),
            config: config.clone(),
            credentials,
            peers: Peers::default(),
            detail: Detail::new(config.detail_delimiter),
            verbosity: config.verbosity,
        }
    }

    /// Connections that are logged in stay so.
    pub fn replace_credentials(&mut self, credentials: Credentials) {
        self.credentials = Some(credentials);
    }

    /// The caller owes [`Service::close`].
    pub fn open(&mut self, protocol: Protocol, peer: Peer, now: Now) -> Session {
        self.traffic.connections_opened += 1;
        let id = self.peers.add(peer, now);
        if self.verbosity > 0 {
            log::info!("connection {id} opened");
        }
        let is_logged_in = self.credentials.is_none();
        Session {
            id,
            parser: Parser::new(protocol),
            job: None,
            is_logged_in,
            get: Default::default(),
        }
    }

    pub fn close(&mut self, session: &Session, reason: &str) {
        if self.verbosity > 0 {
            log::info!("connection {} closed: {reason}", session.id);
        }
        self.peers.remove(session.id);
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
        let stop_at = self.store.work() + VISIT_WORK;
        if session.job.is_some() && !self.advance_job(session, out.bytes) {
            return (0, Stop::Yielded);
        }
        let (mut taken, mut requests_left) = (0, self.config.requests_per_visit);
        let mut batch = Batch::default();
        loop {
            let waiting_parser =
                self.look_ahead(session, input, taken, at_end, requests_left, &mut batch);
            for (position, upcoming) in batch.requests.iter().enumerate() {
                self.store.advance_preview(&batch.preview, position);
                if let Some(stop) =
                    self.reason_to_wait(session, &upcoming.request, upcoming.key, out, stop_at)
                {
                    return (taken, stop);
                }
                if self.verbosity > 1 {
                    log_request(session, &upcoming.request, &input[taken..upcoming.end]);
                }
                (session.parser, taken) = (upcoming.parser, upcoming.end);
                if let Some(stop) = self.execute(session, upcoming, out) {
                    return (taken, stop);
                }
            }
            if let Some(parser) = waiting_parser {
                session.parser = parser;
                return (taken, if at_end { Stop::Closed } else { Stop::NeedsInput });
            }
            requests_left -= batch.requests.len();
            if requests_left == 0 {
                self.traffic.yields += 1;
                return (taken, Stop::Yielded);
            }
        }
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
            true => (most.min(LOOK_AHEAD_REQUESTS), self.config.request_limits()),
            false => (
                1,
                Limits {
                    value_bytes: MAX_LOGIN_REQUEST_BYTES / 2,
                    line_bytes: MAX_LOGIN_REQUEST_BYTES / 2,
                },
            ),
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
            } else if let Some((request, len)) = parser.parse(rest, at_end, &limits) {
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

    #[inline]
    fn execute(
        &mut self,
        session: &mut Session,
        upcoming: &Upcoming,
        out: &mut Output,
    ) -> Option<Stop> {
        let (key, protocol) = (upcoming.key, session.parser.protocol());
        if !session.is_logged_in {
            return self.execute_before_login(session, &upcoming.request, out.bytes);
        }
        if self.detail.is_on {
            self.detail.record(&upcoming.request, || self.store.peek(key).is_some());
        }
        let (line, noreply) = match upcoming.request {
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
            Request::Invalid { error, noreply } => (error.line(), noreply),
            Request::Nothing => return None,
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
    let id = session.id;
    match request {
        Request::Nothing => {}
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
