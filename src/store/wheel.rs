//! A hierarchical timing wheel, linked through the items' headers.
//!
//! Each slot is a circular list whose head is named by a handle below [`Handle::FIRST`]. A slot
//! whose time has come is spliced onto the `due` list in one step. The store then takes items off
//! that list within its budget, and files those that have not expired yet again, a level lower.

use super::memory::header::Link;
use super::memory::{Handle, Memory};
use crate::time::Deadline;

const SLOT_BITS: u32 = 6;
const SLOTS: usize = 1 << SLOT_BITS;
const LEVELS: usize = Deadline::BITS.div_ceil(SLOT_BITS) as usize;
const DUE: Handle = Handle((LEVELS * SLOTS) as u32);
const LISTS: usize = DUE.0 as usize + 1;

pub struct Wheel {
    heads: [[Handle; 2]; LISTS],
    /// A set bit marks a slot that may hold items.
    occupied: [u64; LEVELS],
    /// Every slot that starts at or before this tick has been spliced onto `due`.
    tick: u64,
}

/// The level is that of the highest digit in which the deadline differs from the present.
fn level_and_slot(tick: u64, deadline: u64) -> (usize, usize) {
    let level = (tick ^ deadline).ilog2() / SLOT_BITS;
    (level as usize, (deadline >> (level * SLOT_BITS)) as usize % SLOTS)
}

fn slot_start(tick: u64, level: usize, slot: usize) -> u64 {
    let shift = level as u32 * SLOT_BITS;
    ((tick >> shift) & !(SLOTS as u64 - 1) | slot as u64) << shift
}

impl Wheel {
    pub fn new(tick: u64) -> Wheel {
        let heads = std::array::from_fn(|list| [Handle(list as u32); 2]);
        Wheel { heads, occupied: [0; LEVELS], tick }
    }

    /// Files an item that is not in the wheel under the deadline in its header, if it has one.
    #[inline]
    pub fn insert(&mut self, memory: &mut Memory, item: Handle) {
        let deadline = memory.header(item).deadline();
        if deadline == Deadline::NEVER {
            return;
        }
        let mut head = DUE;
        if deadline.0 > self.tick {
            let (level, slot) = level_and_slot(self.tick, deadline.0);
            self.occupied[level] |= 1 << slot;
            head = Handle((level * SLOTS + slot) as u32);
        }
        self.join(memory, self.heads[head.0 as usize][Link::Previous as usize], item);
        self.join(memory, item, head);
    }

    #[inline]
    pub fn remove(&mut self, memory: &mut Memory, item: Handle) {
        if let Some((previous, next)) = neighbours(memory, item) {
            self.join(memory, previous, next);
        }
    }

    /// Mends the links to an item that was copied to `item`.
    pub fn rejoin(&mut self, memory: &mut Memory, item: Handle) {
        if let Some((previous, next)) = neighbours(memory, item) {
            self.join(memory, previous, item);
            self.join(memory, item, next);
        }
    }

    /// The tick at which [`Wheel::next_due`] may next have something.
    pub fn next_tick(&self) -> Option<u64> {
        if self.first_in(DUE).is_some() {
            return Some(self.tick);
        }
        self.next_slot().map(|(level, slot)| slot_start(self.tick, level, slot))
    }

    /// An item to look at, which the caller must remove from the wheel.
    pub fn next_due(&mut self, memory: &mut Memory, tick: u64) -> Option<Handle> {
        while self.tick < tick {
            let Some((level, slot)) = self.next_slot() else { break };
            let start = slot_start(self.tick, level, slot);
            if start > tick {
                break;
            }
            self.tick = start;
            self.occupied[level] &= !(1 << slot);
            self.splice_onto_due(memory, Handle((level * SLOTS + slot) as u32));
        }
        self.tick = self.tick.max(tick);
        self.first_in(DUE)
    }

    #[cfg(test)]
    pub fn count(&self, memory: &Memory) -> usize {
        let next = |&item: &Handle| {
            Some(memory.header(item).link(Link::Next)).filter(|next| next.0 >= Handle::FIRST)
        };
        (0..=DUE.0)
            .map(|list| std::iter::successors(self.first_in(Handle(list)), next).count())
            .sum()
    }

    fn next_slot(&self) -> Option<(usize, usize)> {
        let level = self.occupied.iter().position(|&slots| slots != 0)?;
        Some((level, self.occupied[level].trailing_zeros() as usize))
    }

    fn first_in(&self, head: Handle) -> Option<Handle> {
        Some(self.heads[head.0 as usize][Link::Next as usize]).filter(|&first| first != head)
    }

    /// At the front, so that items which expire now do not wait behind a long cascade.
    fn splice_onto_due(&mut self, memory: &mut Memory, head: Handle) {
        let [last, first] = std::mem::replace(&mut self.heads[head.0 as usize], [head; 2]);
        if first != head {
            self.join(memory, last, self.heads[DUE.0 as usize][Link::Next as usize]);
            self.join(memory, DUE, first);
        }
    }

    #[inline]
    fn join(&mut self, memory: &mut Memory, previous: Handle, next: Handle) {
        for (from, link, to) in [(previous, Link::Next, next), (next, Link::Previous, previous)] {
            match from.0 < Handle::FIRST {
                true => self.heads[from.0 as usize][link as usize] = to,
                false => memory.header_mut(from).set_link(link, to),
            }
        }
    }
}

fn neighbours(memory: &Memory, item: Handle) -> Option<(Handle, Handle)> {
    let header = memory.header(item);
    let is_filed = header.deadline() != Deadline::NEVER;
    is_filed.then(|| (header.link(Link::Previous), header.link(Link::Next)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_at_the_edges_of_levels() {
        assert_eq!(level_and_slot(0, 1), (0, 1));
        assert_eq!(level_and_slot(0, 63), (0, 63));
        assert_eq!(level_and_slot(63, 64), (1, 1));
        assert_eq!(level_and_slot(64, 4095), (1, 63));
        assert_eq!(level_and_slot(4095, 4096), (2, 1));
        assert_eq!(level_and_slot(0, Deadline::NEVER.0 - 1), (LEVELS - 1, 1));
    }

    #[test]
    fn a_slot_starts_after_the_present_and_not_after_its_deadlines() {
        let edges = [0, 1, 63, 64, 65, 4095, 4096, 1 << 30, (1 << 36) - 1, 1 << 36];
        for tick in edges {
            for deadline in edges.into_iter().filter(|&deadline| deadline > tick) {
                let (level, slot) = level_and_slot(tick, deadline);
                assert!((tick + 1..=deadline).contains(&slot_start(tick, level, slot)));
            }
        }
    }
}
