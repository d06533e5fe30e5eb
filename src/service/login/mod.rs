//! Who may use the server, and how a connection proves it.

mod commands;
mod credentials;

pub use credentials::Credentials;
