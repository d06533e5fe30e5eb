//! What operators can see: `watch`, hot keys, usage by prefix, and metrics.

mod access;
mod escape;
mod hooks;
mod hot_keys;
mod metrics;
mod observer;
mod prefixes;
mod rate;
mod sampler;
#[cfg(test)]
mod tests;
mod watchers;

pub use metrics::Scrape;
pub use observer::Observer;
pub use prefixes::Survey;
