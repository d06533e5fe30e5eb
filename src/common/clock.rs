//! The real clocks, for the server and the in-process client.

use std::time::{Duration, SystemTime};

use nix::time::ClockId;

use crate::common::time::{Now, TICK_MS};

pub struct Clock {
    start: Duration,
}

/// Unlike `Instant`, it goes on while the machine is suspended.
#[inline]
fn since_boot() -> Duration {
    ClockId::CLOCK_BOOTTIME.now().expect("Linux has this clock").into()
}

impl Clock {
    /// All clocks of a machine tick together, so a deadline passes between servers unchanged.
    pub fn start() -> Clock {
        Clock { start: Duration::from_millis(Clock::since_boot_ms() / TICK_MS * TICK_MS) }
    }

    pub fn since_boot_ms() -> u64 {
        since_boot().as_millis() as u64
    }

    /// The time since boot at which the uptime was zero.
    pub fn started_ms(&self) -> u64 {
        self.start.as_millis() as u64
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
