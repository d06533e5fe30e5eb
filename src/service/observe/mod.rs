//! What operators can see: `watch`, hot keys, and usage by prefix.

mod access;
mod escape;
mod hooks;
mod hot_keys;
mod observer;
mod prefixes;
mod rate;
mod sampler;
#[cfg(test)]
mod tests;
mod watchers;

pub use access::Access;
pub use escape::Escaped;
pub use observer::Observer;
pub use prefixes::Survey;
pub use rate::Load;
