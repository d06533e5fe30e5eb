//! Whose turn it is. Each turn of the loop gives every lane a share, in this order.

use std::collections::VecDeque;

/// The most turns in a row for one upload.
const MAX_STREAK: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// It was idle.
    Prompt,
    /// It has more requests or replies than one turn takes.
    Backlog,
    /// It is moving a large value.
    Bulk,
    /// It is setting up TLS, where one step may be a signature that takes a millisecond.
    Handshake,
}

/// A connection is in it at most once, and is closed only while it is not.
#[derive(Default)]
pub struct Schedule {
    lanes: [VecDeque<usize>; 4],
    /// The upload that was last resumed, and how often in a row.
    streak: (usize, u32),
}

impl Schedule {
    #[inline]
    pub fn lane(&mut self, lane: Lane) -> &mut VecDeque<usize> {
        &mut self.lanes[lane as usize]
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.lanes.iter().all(VecDeque::is_empty)
    }

    /// Finishing an upload that has arrived before starting the next keeps little in flight.
    pub fn resume_upload(&mut self, id: usize) {
        let earlier = if self.streak.0 == id { self.streak.1 } else { 0 };
        self.streak = (id, (earlier + 1) % MAX_STREAK);
        match self.streak.1 {
            0 => self.lane(Lane::Bulk).push_back(id),
            _ => self.lane(Lane::Bulk).push_front(id),
        }
    }
}
