//! How each server is talked to.

use std::time::Duration;

use crate::client::backends::pool::DEFAULT_MAX_AGE;

/// What the client speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// The classic text protocol, which twemproxy speaks too.
    #[default]
    Text,
    /// The binary protocol.
    Binary,
}

#[derive(Clone)]
pub struct Settings {
    pub protocol: Protocol,
    pub connect_timeout: Duration,
    pub read_timeout: Duration,
    pub write_timeout: Duration,
    pub dead_time: Duration,
    pub pool_size: usize,
    pub max_connection_age: Duration,
    pub login: Option<(String, String)>,
    #[cfg(feature = "tls")]
    pub tls: Option<super::tls::Tls>,
}

// They never change once built. Without this, the `tls` feature would take these traits away.
impl std::panic::UnwindSafe for Settings {}
impl std::panic::RefUnwindSafe for Settings {}

impl Default for Settings {
    fn default() -> Settings {
        let timeout = Duration::from_secs(2);
        Settings {
            protocol: Protocol::default(),
            connect_timeout: timeout,
            read_timeout: timeout,
            write_timeout: timeout,
            dead_time: Duration::from_secs(5),
            pool_size: 16,
            max_connection_age: DEFAULT_MAX_AGE,
            login: None,
            #[cfg(feature = "tls")]
            tls: None,
        }
    }
}

impl std::fmt::Debug for Settings {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Settings").field("protocol", &self.protocol).finish_non_exhaustive()
    }
}
