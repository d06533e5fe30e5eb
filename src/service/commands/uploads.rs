//! A request whose large value goes into the store as it arrives.

use memchr::memchr;

use crate::common::probe::scale;
use crate::common::time::Now;
use crate::limits::{KIB, LARGE_VALUE_START_BYTES};
use crate::protocol::Limits;
use crate::service::Service;
use crate::service::output::Output;
use crate::service::session::{Session, Stop, Upload};
use crate::store::{Claim, Incoming, Spaces};

/// More than a value's tail and what ends it.
const END_BYTES: usize = 2 * KIB;

enum Step {
    Wait(Stop),
    /// The store has its part, and the rest is for the parser.
    Finish,
    Refuse,
}

impl Service {
    #[cold]
    pub(in crate::service) fn begin_upload(
        &mut self,
        session: &mut Session,
        head: &[u8],
        len: Option<usize>,
    ) {
        session.upload = Some(Box::new(Upload {
            value: Some(Incoming::new(len)),
            head_len: head.len(),
            request: head.to_vec(),
            diverted: 0,
            is_counted: len.is_some(),
        }));
    }

    /// The caller owes [`Service::note_uploaded`] before anything else.
    pub fn upload_spaces(&mut self, session: &mut Session, most: usize, now: Now) -> Spaces<'_> {
        self.store.set_time(now);
        let stop_at = self.store.work() + scale().visit_work;
        let value = session.upload.as_mut().and_then(|upload| upload.value.as_mut());
        value
            .and_then(|value| value.spaces(&mut self.store, most, stop_at).ok())
            .unwrap_or_default()
    }

    pub fn note_uploaded(&mut self, session: &mut Session, len: usize) {
        if let Some(Upload { value: Some(value), diverted, .. }) = session.upload.as_deref_mut() {
            value.note_received(&mut self.store, len);
            *diverted += len;
        }
    }

    /// True if the session's upload can go on.
    pub fn claim_for_upload(&mut self, session: &mut Session, claim: Claim) -> bool {
        let value = session.upload.as_mut().and_then(|upload| upload.value.as_mut());
        value.is_none_or(|value| match value.is_claimed() {
            true => !self.store.may_get_room_from_readers(),
            false => value.claim(&mut self.store, claim),
        })
    }

    /// Frees its memory. The session's next run refuses the request.
    pub fn give_up_upload(&mut self, session: &mut Session) {
        session.upload.iter_mut().for_each(|upload| self.give_up(upload));
    }

    /// Returns how much of `input` it took, and why to stop if later requests cannot run yet.
    #[inline(never)]
    pub(in crate::service) fn advance_upload(
        &mut self,
        session: &mut Session,
        input: &[u8],
        at_end: bool,
        out: &mut Output,
        stop_at: u64,
    ) -> (usize, Option<Stop>) {
        let Some(mut upload) = session.upload.take() else { return (0, None) };
        let (received, step) = self.divert(&mut upload, input, at_end, stop_at);
        let (limits, end) = match step {
            // With a limit of zero, the parser refuses the value and skips what is left of it.
            Step::Refuse => (Limits::new(0), &[][..]),
            Step::Wait(stop) if stop != Stop::NeedsInput || !at_end => {
                session.upload = Some(upload);
                return (received, Some(stop));
            }
            _ => (self.limits, &input[received..input.len().min(received + END_BYTES)]),
        };
        // A line is refused by what it has had, which must not be nothing.
        let limits = limits.after_diverting(upload.diverted.max(usize::from(!upload.is_counted)));
        let (held, at_end) = (upload.request.len(), at_end && received + end.len() == input.len());
        upload.request.reserve_exact(end.len());
        upload.request.extend_from_slice(end);
        let Some((request, len)) = session.parser.parse_rest(&upload.request, at_end, &limits)
        else {
            session.upload = Some(upload);
            return (
                received + end.len(),
                Some(if at_end { Stop::Closed } else { Stop::NeedsInput }),
            );
        };
        self.arrived = Some((upload.value.take(), upload.diverted));
        let key = request.key().map(|key| self.store.key(key)).unwrap_or_default();
        let stop =
            self.execute_apart(session, &request, key, &upload.request[..upload.head_len], out);
        if let Some((Some(value), _)) = self.arrived.take() {
            value.end(&mut self.store);
        }
        (received + len.saturating_sub(held), stop)
    }

    fn give_up(&mut self, upload: &mut Upload) {
        if let Some(value) = upload.value.take() {
            value.end(&mut self.store);
            self.traffic.transfers_given_up += 1;
        }
    }

    /// Gives the store its part of `input`, and returns how much that was.
    fn divert(
        &mut self,
        upload: &mut Upload,
        input: &[u8],
        at_end: bool,
        stop_at: u64,
    ) -> (usize, Step) {
        if upload.request.len() > upload.head_len {
            return (0, Step::Finish);
        }
        let Some(value) = &mut upload.value else { return (0, Step::Refuse) };
        let (wanted, is_all) = match value.left() {
            Some(left) => (left.min(input.len()), left <= input.len()),
            None => up_to_line_end(input),
        };
        if !value.is_claimed() {
            // A client that sends a head and little else is to keep nobody waiting.
            if !is_all && !at_end && wanted < LARGE_VALUE_START_BYTES {
                return (0, Step::Wait(Stop::NeedsInput));
            } else if self.has_waiting_uploads || !value.claim(&mut self.store, Claim::NextInLine) {
                return (0, Step::Wait(Stop::NeedsRoom));
            }
        }
        let Ok(received) = value.receive(&mut self.store, &input[..wanted], stop_at) else {
            if self.store.may_get_room_from_readers() {
                return (0, Step::Wait(Stop::NeedsRoom));
            }
            self.give_up(upload);
            return (0, Step::Refuse);
        };
        upload.diverted += received;
        let step = if upload.diverted > self.limits.value_bytes() {
            Step::Refuse
        } else if received < wanted {
            Step::Wait(Stop::Yielded)
        } else if is_all {
            Step::Finish
        } else {
            Step::Wait(Stop::NeedsInput)
        };
        (received, step)
    }
}

/// How much of `input` is surely part of a value that a line end ends, and whether that is all.
fn up_to_line_end(input: &[u8]) -> (usize, bool) {
    let line_feed = memchr(b'\n', input);
    let value = &input[..line_feed.unwrap_or(input.len())];
    (value.strip_suffix(b"\r").unwrap_or(value).len(), line_feed.is_some())
}
