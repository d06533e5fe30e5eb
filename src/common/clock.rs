//! The real clocks, for the server and the in-process client.

use std::time::{Duration, SystemTime};

use nix::time::ClockId;

use crate::common::time::Now;

pub struct Clock {
    start: Duration,
}

/// Unlike `Instant`, it goes on while the machine is suspended.
#[inline]
fn since_boot() -> Duration {
    ClockId::CLOCK_BOOTTIME.now().expect("Linux has this clock").into()
}

impl Clock {
    pub fn start() -> Clock {
        Clock { start: since_boot() }
    }

    #[inline]
    pub fn now(&self) -> Now {
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now {
            uptime_ms: since_boot().saturating_sub(self.start).as_millis() as u64,
            unix_ms: unix.as_millis() as u64,
        }
    }
}
