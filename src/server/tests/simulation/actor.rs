//! One client's requests, and the check of its replies.

use std::collections::{BTreeSet, VecDeque};

use super::model::{Model, Report};
use super::requests::{Command, Request};

enum Expected {
    Bytes(Vec<u8>),
    /// Its place among the model's listings.
    Listing(usize),
    /// The reply to a request that the end of the input has cut short. It must change nothing.
    Anything,
}

#[derive(Default)]
pub struct Actor {
    pub unsent: VecDeque<u8>,
    /// Of all that it has planned, the bytes that have reached the server's socket.
    pub arrived_bytes: usize,
    planned_bytes: usize,
    /// Those that have not run, each with the offset at which it ends.
    waiting: VecDeque<(Request, usize)>,
    /// A plain set that has failed, until it has taken the old value with it.
    failed_set: Option<(String, usize)>,
    has_dropped_outdated: bool,
    expected: VecDeque<Expected>,
    received: Vec<u8>,
}

impl Actor {
    pub fn plan(&mut self, request: Request) {
        let bytes = request.bytes();
        self.planned_bytes += bytes.len();
        self.unsent.extend(bytes);
        self.waiting.push_back((request, self.planned_bytes));
    }

    pub fn requests_ahead(&self) -> usize {
        self.waiting.len() + self.expected.len()
    }

    pub fn next_key(&self) -> Option<&str> {
        self.waiting.front().map(|(request, _)| &*request.key)
    }

    pub fn is_owed_a_reply(&self) -> bool {
        self.expected.iter().any(|reply| !matches!(reply, Expected::Anything))
    }

    /// A request that has not run, although all of it has arrived.
    pub fn whole_request(&self) -> Option<&Request> {
        let is_open =
            |request: &Request| matches!(request.command, Command::Get { is_last: false, .. });
        let (_, end) = self.waiting.iter().find(|(request, _)| !is_open(request))?;
        (*end <= self.arrived_bytes).then(|| &self.waiting[0].0)
    }

    pub fn note_ran(&mut self, model: &mut Model, report: &Report, has_input_ended: bool) {
        self.check_failed_set();
        if has_input_ended && self.whole_request().is_none() {
            return self.expected.push_back(Expected::Anything);
        }
        let (request, end) = self.waiting.pop_front().expect("a request ran that nobody sent");
        if let Command::List = request.command {
            return self.expected.push_back(Expected::Listing(model.begin_listing(&request.key)));
        }
        let (reply, has_failed) = model.run(&request, report);
        assert!(has_failed || end <= self.arrived_bytes, "{} ran before its end", request.key);
        let has_dropped = std::mem::take(&mut self.has_dropped_outdated);
        assert!(has_failed || !has_dropped, "{} was dropped for nothing", request.key);
        if has_failed && request.is_plain_set() && !has_dropped {
            self.failed_set = Some((request.key, end));
        }
        self.expected.extend((!reply.is_empty()).then_some(Expected::Bytes(reply)));
    }

    /// That may come while the set runs, or later.
    pub fn note_dropped_outdated(&mut self, model: &mut Model) {
        let (key, end) = self.failed_set.take().unwrap_or_else(|| {
            let (request, end) = &self.waiting[0];
            assert!(request.is_plain_set());
            self.has_dropped_outdated = true;
            (request.key.clone(), *end)
        });
        assert!(end <= self.arrived_bytes, "a set of {key} that has not ended dropped the value");
        model.remove(&key);
    }

    /// For a connection that has closed.
    pub fn check_ending(&self) {
        let lost = self.whole_request().map(|request| &request.key);
        assert!(lost.is_none(), "a request for {lost:?} arrived whole and never ran");
        self.check_failed_set();
    }

    /// Returns the bytes that it has checked.
    pub fn check(&mut self, bytes: &[u8], model: &mut Model) -> usize {
        self.received.extend(bytes);
        let mut rest = &self.received[..];
        while !rest.is_empty() {
            match self.expected.front_mut().expect("a reply came that nobody asked for") {
                Expected::Bytes(reply) => {
                    let len = reply.len().min(rest.len());
                    let shown =
                        |bytes: &[u8]| bytes[..bytes.len().min(80)].escape_ascii().to_string();
                    assert!(
                        rest[..len] == reply[..len],
                        "got {}, not {}",
                        shown(rest),
                        shown(reply)
                    );
                    rest = &rest[len..];
                    reply.drain(..len);
                    if !reply.is_empty() {
                        break;
                    }
                }
                Expected::Anything => {
                    rest = &[];
                    break;
                }
                &mut Expected::Listing(place) => {
                    const CUT_SHORT: &[u8] =
                        b"SERVER_ERROR the listing was cut short by a handover\r\n";
                    let find = |end: &'static [u8]| Some((memchr::memmem::find(rest, end)?, end));
                    let ends = [b"END\r\n", CUT_SHORT].into_iter().filter_map(find);
                    let Some((len, end)) = ends.min() else { break };
                    let lines = str::from_utf8(&rest[..len]).unwrap().lines();
                    let keys: Vec<_> = lines.map(|line| line["KEY ".len()..].to_string()).collect();
                    let (listed, listing) =
                        (BTreeSet::from_iter(keys.clone()), model.listings.remove(place));
                    assert!(
                        end == CUT_SHORT || listed.is_superset(&listing.lasting),
                        "a listing missed a key"
                    );
                    assert!(listed.is_subset(&listing.ever_there), "a listing made up a key");
                    assert_eq!(listed.len(), keys.len(), "a key was listed twice");
                    rest = &rest[len + end.len()..];
                }
            }
            self.expected.pop_front();
        }
        let checked = self.received.len() - rest.len();
        self.received.drain(..checked);
        checked
    }

    fn check_failed_set(&self) {
        let ended = self.failed_set.as_ref().filter(|(_, end)| *end <= self.arrived_bytes);
        assert!(ended.is_none(), "a failed set left its old value: {ended:?}");
    }
}
