//! Whose turn it is. Connections that were idle go before those with a backlog, and each turn of
//! the loop gives both kinds a share.

use std::collections::VecDeque;

/// The most turns in a row for one connection with a backlog.
const MAX_STREAK: u32 = 4;

/// A connection is in it at most once, and is closed only while it is not.
#[derive(Default)]
pub struct Schedule {
    pub prompt: VecDeque<usize>,
    pub backlog: VecDeque<usize>,
    /// The connection that was last resumed, and how often in a row.
    streak: (usize, u32),
}

impl Schedule {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.prompt.is_empty() && self.backlog.is_empty()
    }

    /// For the connection that was just taken from the backlog.
    pub fn resume(&mut self, id: usize) {
        let earlier = if self.streak.0 == id { self.streak.1 } else { 0 };
        self.streak = (id, (earlier + 1) % MAX_STREAK);
        if self.streak.1 == 0 {
            self.backlog.push_back(id);
        } else {
            self.backlog.push_front(id);
        }
    }
}
