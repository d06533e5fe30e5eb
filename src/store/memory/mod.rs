//! Where items lie: the arena, its pages and size classes, and an item's layout.

pub mod arena;
pub mod chain;
pub mod class;
pub mod header;
pub mod item;
mod pages;
pub mod prefetch;

pub use pages::{Handle, Memory, PAGE_BOOKKEEPING_BYTES};
