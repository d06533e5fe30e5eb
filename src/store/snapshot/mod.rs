//! The whole store as a file, for a warm restart. docs/formats.md has the format.
//!
//! Only `items` knows how the store keeps and ranks an item.

mod format;
mod input;
mod items;
mod load;
mod moving;
mod save;
#[cfg(test)]
mod tests;

pub use format::{LoadError, MAGIC, check_ending, check_sum};
pub use load::Loaded;
pub use moving::Taken;
pub use save::Destination;

/// What a start found, for the stats.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Restored {
    pub items: u64,
    /// The file was damaged, foreign or unreadable.
    pub was_set_aside: bool,
}
