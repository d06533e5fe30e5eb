//! The real clocks, for the server and the in-process client.

use std::time::{Instant, SystemTime};

use crate::common::time::Now;

pub struct Clock {
    start: Instant,
}

impl Clock {
    pub fn start() -> Clock {
        Clock { start: Instant::now() }
    }

    pub fn now(&self) -> Now {
        self.at(Instant::now())
    }

    /// For a caller that has just read the monotonic clock.
    #[inline]
    pub fn at(&self, instant: Instant) -> Now {
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now {
            uptime_ms: (instant - self.start).as_millis() as u64,
            unix_ms: unix.as_millis() as u64,
        }
    }
}
