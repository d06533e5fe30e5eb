//! The one budget that all connection buffers share.
//!
//! Below a soft limit, connections take what they need. Above it, only small requests run, and the
//! others wait. One waiting connection at a time is *favoured*: it has room of its own to finish
//! its request, so that connections which all hold half a request cannot block each other.

use std::collections::VecDeque;

use crate::config::Config;
use crate::limits::{READ_BYTES, SQUEEZED_BYTES, SWEEP_INTERVAL_MS, WRITE_BYTES};
use crate::time::Now;

/// What a connection wants memory for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    /// A few small requests and their replies.
    Little,
    /// A value of known size, or large replies, which take what a turn adds.
    Value(usize),
    /// A line of unknown length. Those may never end, so they get only half of the room.
    Line(usize),
}

pub struct Budget {
    held: usize,
    soft_limit: usize,
    /// Above this, only the favoured connection runs. The limits do not count what that one holds.
    hard_limit: usize,
    favoured: Option<usize>,
    held_by_favoured: usize,
    /// When a connection was last held back without having to wait.
    slowed_ms: Option<u64>,
    /// A queue for each kind of [`Want`]. A connection is not closed while it is in one.
    waiting: [VecDeque<(usize, Want)>; 3],
    picks: usize,
}

impl Budget {
    pub fn new(config: &Config) -> Budget {
        let total = config.buffer_budget_bytes;
        let one_turn = config.store.item_limit_bytes + 2 * (READ_BYTES + WRITE_BYTES);
        let hard_limit = total - config.input_cap_bytes() - one_turn;
        let soft_limit = hard_limit - one_turn - total / 8;
        Budget {
            held: 0,
            soft_limit,
            hard_limit,
            favoured: None,
            held_by_favoured: 0,
            slowed_ms: None,
            waiting: Default::default(),
            picks: 0,
        }
    }

    pub fn held(&self) -> usize {
        self.held
    }

    /// A connection that holds next to nothing has finished what it was favoured for.
    #[inline]
    pub fn update(&mut self, id: usize, before: usize, after: usize) {
        self.held = self.held - before + after;
        if self.favoured == Some(id) {
            self.favoured.take_if(|_| after <= 2 * SQUEEZED_BYTES);
            self.held_by_favoured = self.favoured.map_or(0, |_| after);
        }
    }

    #[inline]
    pub fn allows(&self, id: usize, want: Want) -> bool {
        self.has_room_for(want) || self.favoured == Some(id)
    }

    /// Whether, above the soft limit, values of a modest size may still be sent.
    pub fn allows_modest_values(&self) -> bool {
        self.held - self.held_by_favoured < self.soft_limit.midpoint(self.hard_limit)
    }

    #[inline]
    fn has_room_for(&self, want: Want) -> bool {
        let held = self.held - self.held_by_favoured;
        match want {
            Want::Little => held < self.hard_limit,
            Want::Value(bytes) => held + bytes < self.soft_limit,
            Want::Line(bytes) => held + bytes < self.soft_limit / 2,
        }
    }

    pub fn note_slowed(&mut self, now: Now) {
        self.slowed_ms = Some(now.uptime_ms);
    }

    /// Whether anyone is the worse for what is held.
    #[inline]
    pub fn is_short(&self, now: Now) -> bool {
        self.waiting.iter().any(|queue| !queue.is_empty())
            || self.slowed_ms.is_some_and(|ms| now.uptime_ms <= ms + 2 * SWEEP_INTERVAL_MS)
    }

    pub fn wait(&mut self, id: usize, want: Want) {
        let queue = match want {
            Want::Little => 0,
            Want::Value(_) => 1,
            Want::Line(_) => 2,
        };
        self.waiting[queue].push_back((id, want));
    }

    /// A waiting connection that may go on now. Picks take turns among the queues, and between
    /// their ends: the oldest must not starve, and a newcomer must not wait out a crowd of
    /// stallers.
    pub fn next_to_wake(&mut self) -> Option<usize> {
        let (picks, places) = (self.picks, 2 * self.waiting.len());
        let mut candidates = (picks..picks + places).filter_map(|pick| {
            let queue = &self.waiting[pick % places / 2];
            Some((pick, *if pick % 2 == 0 { queue.front() } else { queue.back() }?))
        });
        let (pick, (id, _)) =
            match candidates.clone().find(|(_, (_, want))| self.has_room_for(*want)) {
                Some(fitting) => fitting,
                None if self.favoured.is_some() => return None,
                None => candidates.next().inspect(|(_, (id, _))| self.favoured = Some(*id))?,
            };
        let queue = &mut self.waiting[pick % places / 2];
        if pick % 2 == 0 {
            queue.pop_front()
        } else {
            queue.pop_back()
        };
        self.picks = (pick + 1) % places;
        Some(id)
    }
}
