//! Counters, and the replies and metrics that are made from them.

pub mod detail;
pub mod latency;
pub mod metrics;
pub mod peers;
mod replies;
pub mod table;
mod tls;
pub mod traffic;
