//! A hierarchical timing wheel. It files strips of memory, so that items need no links.
//!
//! A strip is filed no later than the earliest deadline among its items. Items that leave, or get
//! a later deadline, do not tell the wheel: a strip that comes up early is just filed again.
//!
//! Each slot is a circular list. A slot whose time has come is spliced onto the due list in one
//! step. Strips are then taken off that list one by one, and those whose time has not come are
//! filed again, a level lower.

use std::io;

use super::memory::arena::Arena;
use super::memory::sizes::PAGE_BYTES;
use super::memory::{STRIP_BYTES, Strip};
use crate::common::time::Deadline;

const SLOT_BITS: u32 = 6;
const SLOTS: usize = 1 << SLOT_BITS;
const LEVELS: usize = Deadline::BITS.div_ceil(SLOT_BITS) as usize;

/// The head of each slot's list, then that of the due list, then the strips.
type Node = u32;
const DUE: Node = (LEVELS * SLOTS) as Node;
const FIRST_STRIP: Node = DUE + 1;

// Offsets in a node. The deadline is kept as the ticks until never, so that untouched memory reads
// as strips that are not filed.
const DEADLINE: usize = 0;
const DEADLINE_BYTES: usize = Deadline::BITS.div_ceil(8) as usize;
const PREVIOUS: usize = DEADLINE_BYTES;
const NEXT: usize = PREVIOUS + size_of::<Node>();
const NODE_BYTES: usize = NEXT + size_of::<Node>();
pub const WHEEL_BYTES_PER_PAGE: usize = PAGE_BYTES / STRIP_BYTES * NODE_BYTES;

pub struct Wheel {
    nodes: Arena,
    /// A set bit marks a slot that may hold strips.
    occupied: [u64; LEVELS],
    /// Every slot that starts at or before this tick has been spliced onto the due list.
    tick: u64,
}

pub enum Step {
    /// It has left the wheel. The caller files it again if items with a deadline stay in it.
    Due(Strip),
    /// A strip has moved down a level.
    Cascaded,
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

fn node_bytes_for(memory_bytes: usize) -> usize {
    (FIRST_STRIP as usize + memory_bytes.div_ceil(STRIP_BYTES)) * NODE_BYTES
}

impl Wheel {
    pub fn new(tick: u64, memory_bytes: usize) -> io::Result<Wheel> {
        let nodes = Arena::new(node_bytes_for(memory_bytes))?;
        let mut wheel = Wheel { nodes, occupied: [0; LEVELS], tick };
        (0..FIRST_STRIP).for_each(|head| wheel.join(head, head));
        Ok(wheel)
    }

    pub fn grow_to(&mut self, memory_bytes: usize) -> io::Result<()> {
        self.nodes.grow_to(node_bytes_for(memory_bytes))
    }

    pub fn fault_in(&mut self, memory_bytes: usize) {
        self.nodes.fault_in(0..node_bytes_for(memory_bytes));
    }

    /// Makes sure that the strip comes up by this deadline.
    #[inline]
    pub fn file(&mut self, strip: Strip, deadline: Deadline) {
        if deadline < self.deadline_of(strip) {
            self.refile(FIRST_STRIP + strip.0, deadline);
        }
    }

    #[inline]
    pub fn deadline_of(&self, strip: Strip) -> Deadline {
        self.deadline(FIRST_STRIP + strip.0)
    }

    /// The tick at which [`Wheel::step`] may next have something.
    pub fn next_tick(&self) -> Option<u64> {
        if self.link(DUE, NEXT) != DUE {
            return Some(self.tick);
        }
        self.next_slot().map(|(level, slot)| slot_start(self.tick, level, slot))
    }

    pub fn step(&mut self, tick: u64) -> Option<Step> {
        while self.tick < tick {
            let Some((level, slot)) = self.next_slot() else { break };
            let start = slot_start(self.tick, level, slot);
            if start > tick {
                break;
            }
            self.tick = start;
            self.occupied[level] &= !(1 << slot);
            self.splice_onto_due((level * SLOTS + slot) as Node);
        }
        self.tick = self.tick.max(tick);
        let node = Some(self.link(DUE, NEXT)).filter(|&node| node != DUE)?;
        let deadline = self.deadline(node);
        if deadline.0 > self.tick {
            self.refile(node, deadline);
            return Some(Step::Cascaded);
        }
        self.refile(node, Deadline::NEVER);
        Some(Step::Due(Strip(node - FIRST_STRIP)))
    }

    fn refile(&mut self, node: Node, deadline: Deadline) {
        if self.deadline(node) != Deadline::NEVER {
            self.join(self.link(node, PREVIOUS), self.link(node, NEXT));
        }
        let until_never = (Deadline::NEVER.0 - deadline.0).to_le_bytes();
        self.field_mut(node, DEADLINE, DEADLINE_BYTES)
            .copy_from_slice(&until_never[..DEADLINE_BYTES]);
        if deadline == Deadline::NEVER {
            return;
        }
        let mut head = DUE;
        if deadline.0 > self.tick {
            let (level, slot) = level_and_slot(self.tick, deadline.0);
            self.occupied[level] |= 1 << slot;
            head = (level * SLOTS + slot) as Node;
        }
        self.join(self.link(head, PREVIOUS), node);
        self.join(node, head);
    }

    fn next_slot(&self) -> Option<(usize, usize)> {
        let level = self.occupied.iter().position(|&slots| slots != 0)?;
        Some((level, self.occupied[level].trailing_zeros() as usize))
    }

    /// Puts a slot's strips first, so that items which expire now do not wait behind a long cascade.
    fn splice_onto_due(&mut self, head: Node) {
        let (first, last) = (self.link(head, NEXT), self.link(head, PREVIOUS));
        if first != head {
            self.join(head, head);
            self.join(last, self.link(DUE, NEXT));
            self.join(DUE, first);
        }
    }

    #[inline]
    fn deadline(&self, node: Node) -> Deadline {
        Deadline(!u64::from_le_bytes(self.field(node, DEADLINE)) & Deadline::NEVER.0)
    }

    fn link(&self, node: Node, link: usize) -> Node {
        Node::from_le_bytes(self.field(node, link))
    }

    fn join(&mut self, previous: Node, next: Node) {
        for (from, link, to) in [(previous, NEXT, next), (next, PREVIOUS, previous)] {
            self.field_mut(from, link, size_of::<Node>()).copy_from_slice(&to.to_le_bytes());
        }
    }

    #[inline]
    fn field<const N: usize>(&self, node: Node, offset: usize) -> [u8; N] {
        *self.nodes[node as usize * NODE_BYTES + offset..].first_chunk().expect("within the node")
    }

    fn field_mut(&mut self, node: Node, offset: usize, len: usize) -> &mut [u8] {
        &mut self.nodes[node as usize * NODE_BYTES + offset..][..len]
    }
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
