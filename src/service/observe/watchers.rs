//! The connections that have asked to `watch`, and the lines that wait for each of them.

use crate::common::time::Now;
use crate::limits::{MAX_WATCHERS, WATCHER_BYTES};
use crate::protocol::watch::{Event, Kind, Kinds, MAX_LINE_BYTES, push_skipped};

struct Watcher {
    id: usize,
    kinds: Kinds,
    lines: Vec<u8>,
    /// Lines lost after those.
    skipped: u64,
    /// The loop knows that there is something to send.
    is_announced: bool,
}

impl Watcher {
    fn has_room(&self) -> bool {
        self.skipped == 0 && self.lines.len() + MAX_LINE_BYTES <= WATCHER_BYTES
    }
}

#[derive(Default)]
pub struct Watchers {
    watchers: Vec<Watcher>,
    /// Those of all watchers together.
    kinds: Kinds,
    last_gid: u64,
    line: Vec<u8>,
    pub lines_sent: u64,
    pub lines_skipped: u64,
}

impl Watchers {
    /// False if there are too many.
    pub fn add(&mut self, id: usize, kinds: Kinds) -> bool {
        if self.watchers.len() == MAX_WATCHERS {
            return false;
        }
        let lines = Vec::with_capacity(WATCHER_BYTES);
        self.watchers.push(Watcher { id, kinds, lines, skipped: 0, is_announced: false });
        self.kinds = self.kinds.and(kinds);
        true
    }

    pub fn remove(&mut self, id: usize) {
        self.watchers.retain(|watcher| watcher.id != id);
        self.kinds = self.watchers.iter().map(|one| one.kinds).fold(Kinds::default(), Kinds::and);
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.watchers.len()
    }

    #[inline]
    pub fn want(&self, kind: Kind) -> bool {
        self.kinds.has(kind)
    }

    /// `event` is called only if a watcher has room, so that a stalled one costs next to nothing.
    #[inline]
    pub fn tell<'a>(&mut self, kind: Kind, now: Now, event: impl FnOnce() -> Event<'a>) {
        if !self.want(kind) {
            return;
        }
        let mut event = Some(event);
        self.last_gid += 1;
        for watcher in self.watchers.iter_mut().filter(|watcher| watcher.kinds.has(kind)) {
            if !watcher.has_room() {
                watcher.skipped += 1;
                self.lines_skipped += 1;
                continue;
            }
            if let Some(event) = event.take() {
                self.line.clear();
                event().push_line(&mut self.line, now.unix_ms, self.last_gid);
            }
            watcher.lines.extend_from_slice(&self.line);
            self.lines_sent += 1;
        }
    }

    /// For events that were lost before they got here.
    pub fn tell_of_loss(&mut self, kind: Kind, events: u64) {
        self.last_gid += events;
        for watcher in self.watchers.iter_mut().filter(|watcher| watcher.kinds.has(kind)) {
            watcher.skipped += events;
            self.lines_skipped += events;
        }
    }

    /// Names a watcher that has lines, once until it has taken them.
    pub fn announce_one(&mut self) -> Option<usize> {
        let has_news = |one: &Watcher| !one.lines.is_empty() || one.skipped > 0;
        let watcher = self.watchers.iter_mut().find(|one| !one.is_announced && has_news(one))?;
        watcher.is_announced = true;
        Some(watcher.id)
    }

    /// Takes up to `room` bytes. True if that was all.
    pub fn take_lines(&mut self, id: usize, room: usize, out: &mut Vec<u8>) -> bool {
        let Some(watcher) = self.watchers.iter_mut().find(|one| one.id == id) else { return true };
        // It ends at a line's end, so that a watcher which is closed next has no half line.
        let start = &watcher.lines[..watcher.lines.len().min(room.max(MAX_LINE_BYTES))];
        let len = memchr::memrchr(b'\n', start).map_or(0, |end| end + 1);
        out.extend_from_slice(&start[..len]);
        watcher.lines.drain(..len);
        if !watcher.lines.is_empty() {
            return false;
        }
        if watcher.skipped > 0 {
            push_skipped(out, std::mem::take(&mut watcher.skipped));
        }
        watcher.is_announced = false;
        true
    }
}
