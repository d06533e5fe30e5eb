//! Where items lie: the arena, its pages and their slots, and an item's layout.

mod access;
pub mod arena;
pub mod chain;
pub mod class;
mod drain;
mod handle;
pub mod header;
mod holds;
pub mod item;
mod pages;
mod plan;
pub mod prefetch;
pub mod sample;
pub mod sizes;

pub use access::{STRIP_BYTES, Strip};
pub use handle::Handle;
pub use holds::Hold;
pub use pages::{Memory, PAGE_BOOKKEEPING_BYTES};
