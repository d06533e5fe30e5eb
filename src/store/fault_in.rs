//! `-k` and `-L`: taking the memory before it is needed.

use super::Store;
use super::memory::arena::Arena;
use super::memory::sizes::PAGE_BYTES;
use crate::limits::MIB;

const STEP_PAGES: usize = 16 * MIB / PAGE_BYTES;
const SERVING_STEP_PAGES: usize = 4;

impl Store {
    /// Makes memory resident up to `fault_in_bytes`, and calls `progress` before each step.
    pub fn fault_in(&mut self, progress: &mut dyn FnMut()) {
        let pages = self.allowed_pages().min(self.settings.fault_in_bytes / PAGE_BYTES);
        let huge_pages = self.settings.huge_pages;
        let fault_in = if huge_pages { Arena::fault_in_huge_pages } else { Arena::fault_in };
        if self.memory.resident_pages() >= pages {
            return;
        }
        while let missing @ 1.. = pages - self.memory.resident_pages() {
            progress();
            self.memory.fault_in(missing.min(STEP_PAGES), fault_in);
        }
        self.wheel.fault_in(pages * PAGE_BYTES);
    }

    /// The same for a store that is serving, in a step that a request can wait for, and so without
    /// huge pages. True if another should follow.
    pub fn fault_in_a_little(&mut self) -> bool {
        let pages = self.allowed_pages().min(self.settings.fault_in_bytes / PAGE_BYTES);
        let missing =
            pages.saturating_sub(self.memory.resident_pages().max(self.memory.numbered_pages()));
        self.memory.fault_in(missing.min(SERVING_STEP_PAGES), Arena::fault_in);
        missing > SERVING_STEP_PAGES
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::common::time::Now;
    use crate::store::Settings;

    #[test]
    fn each_step_is_reported() {
        let settings = Settings { fault_in_bytes: 40 * MIB, ..Settings::with_memory(64 * MIB) };
        let mut store = Store::new(settings, Now { uptime_ms: 0, unix_ms: 0 }).unwrap();
        let mut steps = 0;
        store.fault_in(&mut || steps += 1);
        assert_eq!((steps, store.resident_page_bytes()), (3, 40 * MIB));
    }
}
