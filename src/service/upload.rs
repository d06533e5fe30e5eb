//! A request whose large value goes into the store as it arrives.

use arrayvec::ArrayVec;
use memchr::memchr;

use super::Service;
use super::output::Output;
use super::session::{Session, Stop, Upload};
use crate::common::time::Now;
use crate::limits::{KIB, READ_PIECES, VISIT_WORK};
use crate::protocol::Limits;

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
    pub(super) fn begin_upload(&mut self, session: &mut Session, head: &[u8], len: Option<usize>) {
        let transfer = self.store.begin_receiving(len, session.id);
        session.upload = Some(Box::new(Upload {
            transfer,
            head_len: head.len(),
            request: head.to_vec(),
            diverted: 0,
            is_counted: len.is_some(),
        }));
    }

    /// How much of the coming input may be read straight into [`Service::upload_spaces`].
    #[inline]
    pub fn left_to_upload(&self, session: &Session) -> usize {
        session.transfer().and_then(|transfer| self.store.left_to_receive(transfer)).unwrap_or(0)
    }

    /// The caller owes [`Service::note_uploaded`] before anything else.
    pub fn upload_spaces(
        &mut self,
        session: &Session,
        most: usize,
        now: Now,
    ) -> ArrayVec<&mut [u8], READ_PIECES> {
        self.store.set_time(now);
        let stop_at = self.store.work() + VISIT_WORK;
        session
            .transfer()
            .map(|transfer| self.store.spaces(transfer, most, stop_at))
            .unwrap_or_default()
    }

    pub fn note_uploaded(&mut self, session: &mut Session, len: usize) {
        if let Some(upload) = &mut session.upload {
            self.store.note_received(upload.transfer, len);
            upload.diverted += len;
        }
    }

    /// Returns how much of `input` it took, and why to stop if later requests cannot run yet.
    #[inline(never)]
    pub(super) fn advance_upload(
        &mut self,
        session: &mut Session,
        input: &[u8],
        at_end: bool,
        out: &mut Output,
        stop_at: u64,
    ) -> (usize, Option<Stop>) {
        let Some(mut upload) = session.upload.take() else { return (0, None) };
        let (received, step) = self.divert(&mut upload, input, stop_at);
        let (limits, end) = match step {
            // With a limit of zero, the parser refuses the value and skips what is left of it.
            Step::Refuse => (Limits::new(0), &[][..]),
            Step::Wait(stop) if stop == Stop::Yielded || !at_end => {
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
        self.arrived = Some((upload.transfer, upload.diverted));
        let key = request.key().map(|key| self.store.key(key)).unwrap_or_default();
        let stop =
            self.execute_apart(session, &request, key, &upload.request[..upload.head_len], out);
        self.arrived = None;
        self.store.end_transfer(upload.transfer);
        (received + len.saturating_sub(held), stop)
    }

    /// Gives the store its part of `input`, and returns how much that was.
    fn divert(&mut self, upload: &mut Upload, input: &[u8], stop_at: u64) -> (usize, Step) {
        if upload.request.len() > upload.head_len {
            return (0, Step::Finish);
        }
        let (wanted, is_all) = match self.store.left_to_receive(upload.transfer) {
            Some(left) => (left.min(input.len()), left <= input.len()),
            None => up_to_line_end(input),
        };
        let received = self.store.receive(upload.transfer, &input[..wanted], stop_at);
        upload.diverted += received;
        let is_too_large = upload.diverted > self.limits.value_bytes();
        let step = if is_too_large || self.store.is_given_up(upload.transfer) {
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
