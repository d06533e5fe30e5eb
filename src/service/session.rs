//! What the service remembers about one connection.

use super::job::Job;
use crate::limits::{SURVEY_BYTES, WATCHER_BYTES};
use crate::protocol::{Parser, Protocol};
use crate::store::Incoming;

/// Why a run of requests stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    NeedsInput,
    /// The turn's budget is spent or the output is full. Call again.
    Yielded,
    /// An upload has to wait for memory.
    NeedsRoom,
    /// The next request has to wait for the end of a handover.
    Held,
    /// Send the output, and close.
    Closed,
    ShutDown,
}

/// Why a connection was closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Normal,
    Failed,
    Idle,
    /// It held memory that was needed, and had stalled.
    GivenUp,
    ServerStopped,
}

impl Ending {
    pub fn describe(self) -> &'static str {
        match self {
            Ending::Normal => "done",
            Ending::Failed => "failed",
            Ending::Idle => "idle",
            Ending::GivenUp => "stalled while memory was short",
            Ending::ServerStopped => "the server stops",
        }
    }
}

/// How the keys of the present `get` line have fared so far.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum GetProgress {
    #[default]
    NothingFound,
    Found,
    /// An error line has ended the reply.
    Failed,
}

/// A request that waits for the rest of a large value.
pub struct Upload {
    /// None once it is given up.
    pub value: Option<Incoming>,
    /// Its bytes, without those that the store has.
    pub request: Vec<u8>,
    pub head_len: usize,
    pub diverted: usize,
    pub is_counted: bool,
}

pub struct Session {
    pub(super) id: usize,
    pub(super) parser: Parser,
    pub(super) is_logged_in: bool,
    pub(super) is_watcher: bool,
    /// Requests that have run since its input last ran out, and are in no yield yet.
    pub(super) requests_in_a_row: usize,
    pub(super) get: GetProgress,
    pub(super) job: Option<Box<Job>>,
    pub(super) upload: Option<Box<Upload>>,
    /// The refusal of a request that is still arriving. A proxy takes an early reply for a fault.
    pub(super) withheld: Option<Box<[u8]>>,
    /// The key of a set that has failed. Its old value goes when the request has ended.
    pub(super) outdated: Option<Box<[u8]>>,
}

impl Session {
    pub(super) fn new(id: usize, protocol: Protocol) -> Session {
        Session {
            id,
            parser: Parser::new(protocol),
            is_logged_in: false,
            is_watcher: false,
            requests_in_a_row: 0,
            get: GetProgress::default(),
            job: None,
            upload: None,
            withheld: None,
            outdated: None,
        }
    }

    pub fn is_logged_in(&self) -> bool {
        self.is_logged_in
    }

    /// False if it is in the middle of a request. That must not go on, so it has to be closed.
    #[cold]
    pub(super) fn log_out(&mut self) -> bool {
        self.is_logged_in = false;
        self.parser.is_between_requests()
            && self.upload.is_none()
            && self.job.is_none()
            && !self.is_watcher
    }

    pub fn is_watcher(&self) -> bool {
        self.is_watcher
    }

    pub fn is_in_junk(&self, input: &[u8]) -> bool {
        self.upload.is_none() && self.parser.is_in_junk(input)
    }

    #[inline]
    pub fn has_claimed_memory(&self) -> bool {
        self.incoming().is_some_and(Incoming::is_claimed)
    }

    /// How much of the coming input may be read straight into the store.
    #[inline]
    pub fn left_to_upload(&self) -> usize {
        self.incoming().filter(|value| value.is_claimed()).and_then(Incoming::left).unwrap_or(0)
    }

    pub fn upload_ends_within(&self, bytes: usize) -> bool {
        self.incoming().and_then(Incoming::left).is_some_and(|left| left <= bytes)
    }

    /// The most that the service keeps for what it watches or surveys.
    #[inline]
    pub fn observer_bytes(&self) -> usize {
        match self.job.as_deref() {
            Some(Job::Survey { .. }) => SURVEY_BYTES,
            _ => WATCHER_BYTES * usize::from(self.is_watcher),
        }
    }

    #[inline]
    fn incoming(&self) -> Option<&Incoming> {
        self.upload.as_ref()?.value.as_ref()
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.upload.as_ref().map_or(0, |upload| upload.request.capacity())
    }

    #[inline]
    pub fn withholds_a_reply(&self) -> bool {
        self.withheld.is_some()
    }

    /// For a client that has stopped sending, and may be waiting for it.
    pub fn take_withheld_reply(&mut self) -> Box<[u8]> {
        self.withheld.take().unwrap_or_default()
    }
}
