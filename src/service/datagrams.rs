//! Runs a batch of UDP datagrams. Each is like a connection that sends all at once and closes.

use arrayvec::ArrayVec;

use super::Service;
use super::output::{LargeValues, Output};
use super::session::{Session, Stop};
use crate::common::probe::scale;
use crate::common::time::Now;
use crate::limits::{LOOK_AHEAD_REQUESTS, MAX_UDP_REPLY_BYTES};
use crate::protocol::binary::{Command, Status};
use crate::protocol::datagrams::{self, Replies};
use crate::protocol::text::reply::push_line;
use crate::protocol::watch::NO_CONNECTION;
use crate::protocol::words::Words;
use crate::protocol::{Admin, Error, Parser, Protocol, Request, StatsGroup};
use crate::store::{Key, Preview};

/// How far a batch has got.
pub struct DatagramRun {
    protocol: Protocol,
    answered: usize,
    /// The rest concerns the first datagram that is not answered.
    session: Session,
    taken: usize,
    reply: Vec<u8>,
}

impl Default for DatagramRun {
    fn default() -> DatagramRun {
        let protocol = Protocol::Auto;
        DatagramRun {
            protocol,
            answered: 0,
            session: session(protocol),
            taken: 0,
            reply: Vec::new(),
        }
    }
}

impl DatagramRun {
    /// For a new batch.
    pub fn restart(&mut self, protocol: Protocol) {
        (self.protocol, self.answered, self.session) = (protocol, 0, session(protocol));
    }

    pub fn answered(&self) -> usize {
        self.answered
    }

    fn end_datagram(&mut self, id: u16, replies: &mut Replies) {
        replies.push(self.answered, id, &self.reply);
        self.reply.clear();
        (self.answered, self.session, self.taken) = (self.answered + 1, session(self.protocol), 0);
    }
}

fn session(protocol: Protocol) -> Session {
    Session { is_logged_in: true, ..Session::new(NO_CONNECTION, protocol) }
}

/// A request that was parsed ahead of its turn.
struct Upcoming<'a> {
    request: Request<'a>,
    key: Key<'a>,
    /// Its datagram's place in the batch, id, and requests up to and with this one.
    place: usize,
    id: u16,
    input: &'a [u8],
    is_last: bool,
    /// As it stands after this request.
    parser: Parser,
}

impl Service {
    /// Does a turn's worth of work, and adds the replies to the datagrams that it finishes.
    pub fn run_datagrams(
        &mut self,
        run: &mut DatagramRun,
        datagrams: &[&[u8]],
        replies: &mut Replies,
        now: Now,
    ) {
        self.store.set_time(now);
        self.observer.keep_time(now.uptime_ms);
        let stop_at = self.store.work() + scale().visit_work;
        let mut requests_left = self.config.requests_per_visit;
        while run.answered < datagrams.len() && requests_left > 0 {
            let (mut batch, mut preview) = (ArrayVec::new(), Preview::default());
            self.parse_ahead(run, datagrams, requests_left, &mut batch);
            requests_left -= batch.len();
            batch.iter().for_each(|upcoming| preview.add(upcoming.key));
            self.store.begin_preview(&mut preview);
            for (position, upcoming) in batch.iter().enumerate() {
                self.store.advance_preview(&preview, position);
                // Its datagram has ended early.
                if upcoming.place < run.answered {
                    continue;
                }
                let stop = self.answer(run, upcoming);
                if upcoming.is_last || stop == Some(Stop::Closed) {
                    run.end_datagram(upcoming.id, replies);
                }
                let is_spent =
                    self.store.work() >= stop_at || replies.bytes.len() >= MAX_UDP_REPLY_BYTES;
                if is_spent || stop == Some(Stop::Yielded) {
                    return;
                }
            }
        }
    }

    /// Every datagram gives at least one request, if only to close it.
    fn parse_ahead<'a>(
        &self,
        run: &DatagramRun,
        datagrams: &[&'a [u8]],
        most: usize,
        batch: &mut ArrayVec<Upcoming<'a>, LOOK_AHEAD_REQUESTS>,
    ) {
        // A value has arrived whole, so none needs to be received into the store.
        let limits = self.limits.after_diverting(0);
        let (mut parser, mut end) = (run.session.parser, run.taken);
        for (place, datagram) in datagrams.iter().enumerate().skip(run.answered) {
            // A sender's address proves nothing, so nobody can be logged in.
            let opened = datagrams::open(datagram).filter(|_| self.credentials.is_none());
            let (id, input) = opened.unwrap_or_default();
            let mut is_last = false;
            while !is_last {
                let rest = &input[end..];
                let parsed =
                    parser.parse_common(rest).or_else(|| parser.parse(rest, true, &limits));
                let (request, len) = match parsed {
                    Some((Request::Nothing, 0)) => continue,
                    Some(parsed) => parsed,
                    None => (Request::Close, rest.len()),
                };
                (end, is_last) = (end + len, len == rest.len());
                let key = request.key().map(|key| self.store.key(key)).unwrap_or_default();
                let input = &input[..end];
                batch.push(Upcoming { request, key, place, id, input, is_last, parser });
                if batch.is_full() || batch.len() == most {
                    return;
                }
            }
            (parser, end) = (Parser::new(run.protocol), 0);
        }
    }

    fn answer(&mut self, run: &mut DatagramRun, upcoming: &Upcoming) -> Option<Stop> {
        let DatagramRun { session, reply, taken, .. } = run;
        let Upcoming { request, key, input, .. } = upcoming;
        let bytes = &input[std::mem::replace(taken, input.len())..];
        session.parser = upcoming.parser;
        if !is_served(request) {
            refuse(request, Error::NotOverUdp, Status::UnknownCommand, reply);
            return None;
        }
        let (start, mut large_values) = (reply.len(), LargeValues::default());
        let out = &mut Output::new(reply, &mut large_values, MAX_UDP_REPLY_BYTES);
        let stop = self.execute_apart(session, request, *key, bytes, out);
        if session.withholds_a_reply() {
            reply.extend_from_slice(&session.take_withheld_reply());
        }
        if reply.len() + large_values.len() > MAX_UDP_REPLY_BYTES {
            large_values.clear(&mut self.store);
            reply.truncate(start);
            refuse(request, Error::TooLargeForUdp, Status::TooLarge, reply);
            return Some(Stop::Closed);
        }
        if !large_values.is_empty() {
            let own = reply.split_off(start);
            large_values.drain_into(reply, &own, &mut self.store);
        }
        stop
    }
}

/// What is not named here is refused. Whoever forges an address gets the reply sent there, and a
/// datagram leaves no connection behind for a listing or a subscription to go on in.
#[inline]
fn is_served(request: &Request) -> bool {
    use StatsGroup::{General, Items, Settings, Slabs};
    let is_plain = |group| matches!(group, General | Settings | Items | Slabs);
    match request {
        Request::Get { .. }
        | Request::Storage(_)
        | Request::Delete { .. }
        | Request::Count { .. }
        | Request::Touch { .. }
        | Request::Meta(_)
        | Request::Invalid { .. }
        | Request::Nothing
        | Request::Close => true,
        Request::Binary(request) => match request.command {
            Command::Stat => StatsGroup::parse(Words(request.key)).is_ok_and(is_plain),
            Command::Flush | Command::Noop | Command::Version | Command::Quit => true,
            Command::Refuse(_) => true,
            // The commands on one item.
            Command::Get { .. } | Command::GetAndTouch { .. } | Command::Touch => true,
            Command::Store(_) | Command::Delete | Command::Count { .. } => true,
            _ => false,
        },
        Request::Admin { command: Admin::Stats(group), .. } => is_plain(*group),
        Request::Admin { command: Admin::Noop | Admin::Version | Admin::Flush { .. }, .. } => true,
        _ => false,
    }
}

#[cold]
fn refuse(request: &Request, error: Error, status: Status, reply: &mut Vec<u8>) {
    match request {
        Request::Binary(request) => request.sender.push_error(reply, status),
        Request::Admin { noreply: true, .. } => {}
        _ => push_line(reply, error.line()),
    }
}
