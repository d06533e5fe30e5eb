//! The loop, listeners, connections, buffers, the clock and the process.

mod admission;
mod assembly;
mod connection;
mod error;
mod event_loop;
mod handover;
mod hub;
mod in_process;
mod net;
mod process;
mod program;
mod schedule;
#[cfg(test)]
mod tests;
mod throttle;

pub use in_process::TestServer;
#[cfg(fuzzing)]
pub use net::metrics::http::Request as HttpRequest;
pub use program::main;
