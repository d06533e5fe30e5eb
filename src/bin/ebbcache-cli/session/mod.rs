//! Many commands in a row: typed at a prompt, or read from stdin.

mod line;
mod prompt;
mod script;
mod words;

pub use prompt::interact;
pub use script::run_script;
