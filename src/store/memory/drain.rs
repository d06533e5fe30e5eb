//! Empties the memory of a store that is at its end, and so has no index or wheel to keep right.

use super::handle::Handle;
use super::pages::Memory;

impl Memory {
    /// All items, in the order in which freeing them empties pages soonest.
    pub fn items_to_drain(&self) -> impl Iterator<Item = Handle> {
        let pages = self.item_sizes_in_use().flat_map(|size| self.pages_in(size).iter().rev());
        pages.flat_map(|&page| self.taken_in(page))
    }

    /// Gives a page back to the system, if need be by moving what it holds. The chunks of one page
    /// belong to items all over the memory, so few pages would become empty before the end.
    pub fn drain_a_page(&mut self) -> bool {
        if self.spare_pages() == 0
            && let Some(page) = self.page_to_empty()
        {
            for old in self.taken_in(page).collect::<Vec<_>>() {
                self.move_slot(old);
            }
        }
        self.release_a_page()
    }
}
