//! What several parts need, and none of them owns.

pub mod clock;
pub mod fields;
pub mod operation;
pub mod probe;
pub mod small_file;
pub mod text_file;
pub mod time;
