//! Whether a client may be given up, judged from its wire alone.

use std::collections::VecDeque;

use crate::server::tests::world::Wire;

/// The manual's figures. They are not taken from the server, whose own could then be anything.
const SECOND_MS: u64 = 1000;
const LEAST_BYTES: usize = 1000;

#[derive(Default)]
pub struct Pace {
    /// Uptimes, and the bytes that had moved by then. Only the first is a second old.
    history: VecDeque<(u64, usize)>,
    /// While the server waited for it, it has moved under 1 KB in the last second.
    pub is_stalled: bool,
    /// It has been so since its last request ran.
    pub has_stalled: bool,
}

impl Pace {
    /// Call it before each turn.
    pub fn follow(&mut self, wire: &Wire, now_ms: u64) {
        self.history.push_back((now_ms, wire.moved_bytes));
        while self.history.get(1).is_some_and(|&(ms, _)| ms + SECOND_MS <= now_ms) {
            self.history.pop_front();
        }
        let (then_ms, then_bytes) = self.history[0];
        let is_awaited = wire.to_server.is_empty() || wire.window == 0 || wire.queued_bytes() > 0;
        self.is_stalled = is_awaited
            && then_ms + SECOND_MS <= now_ms
            && wire.moved_bytes - then_bytes < LEAST_BYTES;
        self.has_stalled |= self.is_stalled;
    }
}
