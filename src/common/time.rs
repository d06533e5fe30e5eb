//! Time as a value. Only the server and the in-process client read a clock.

use crate::limits::MAX_RELATIVE_EXPTIME_SECS;

/// The resolution of expiry.
pub const TICK_MS: u64 = 32;

/// One reading of both clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    /// Since the store was made, with any time that the machine was suspended. It never goes back.
    pub uptime_ms: u64,
    /// The wall clock, which may.
    pub unix_ms: u64,
}

impl Now {
    pub fn tick(self) -> u64 {
        self.uptime_ms / TICK_MS
    }

    pub fn uptime_secs(self) -> u64 {
        self.uptime_ms / 1000
    }

    pub fn unix_secs(self) -> u64 {
        self.unix_ms / 1000
    }

    /// Reads an exptime from the wire: 0 is never, a negative one is past, up to 30 days is
    /// relative, and more is a Unix time.
    #[inline]
    pub fn deadline(self, exptime: i64) -> Deadline {
        match exptime {
            0 => Deadline::NEVER,
            ..0 => Deadline::PAST,
            1..=MAX_RELATIVE_EXPTIME_SECS => self.after_ms(exptime as u64 * 1000),
            _ => self.after_ms((exptime as u64).saturating_mul(1000).saturating_sub(self.unix_ms)),
        }
    }

    /// Up to a tick early, and never late. The millisecond is for the age of this reading.
    pub fn after_ms(self, ms: u64) -> Deadline {
        let Some(ms) = ms.checked_sub(1) else { return Deadline::PAST };
        Deadline((self.uptime_ms.saturating_add(ms) / TICK_MS).min(Deadline::NEVER.0 - 1))
    }

    #[cfg(test)]
    pub fn plus_ms(self, ms: u64) -> Now {
        Now { uptime_ms: self.uptime_ms + ms, unix_ms: self.unix_ms + ms }
    }
}

/// The tick at which an item expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub u64);

impl Deadline {
    /// Enough for 139 years.
    pub const BITS: u32 = 37;
    pub const NEVER: Deadline = Deadline((1 << Self::BITS) - 1);
    pub const PAST: Deadline = Deadline(0);

    #[inline]
    pub fn has_passed(self, now: Now) -> bool {
        self.0 <= now.tick()
    }

    pub fn remaining_ms(self, now: Now) -> Option<u64> {
        (self != Self::NEVER).then(|| (self.0 * TICK_MS).saturating_sub(now.uptime_ms))
    }

    /// Whole seconds left, such that a fresh 60 s TTL reads 60 despite the rounding to ticks.
    pub fn remaining_secs(self, now: Now) -> Option<u64> {
        self.remaining_ms(now).map(|ms| ms.div_ceil(1000))
    }

    /// It is up to a tick early, and the two clocks are not read at one instant. So a little more
    /// than a tick is added before rounding down.
    pub fn unix_secs(self, now: Now) -> Option<u64> {
        self.remaining_ms(now).map(|ms| (now.unix_ms + ms + TICK_MS + TICK_MS / 4) / 1000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Now = Now { uptime_ms: 12_345, unix_ms: 1_800_000_000_678 };

    #[test]
    fn one_second_is_at_most_a_tick_short_and_never_long() {
        for phase in 0..TICK_MS {
            let start = NOW.plus_ms(phase);
            let deadline = start.deadline(1);
            assert_eq!(deadline.remaining_secs(start), Some(1));
            assert_eq!(start.deadline(60).remaining_secs(start), Some(60));
            assert!(!deadline.has_passed(start.plus_ms(999 - TICK_MS)));
            assert!(deadline.has_passed(start.plus_ms(999)));
            let at = start.unix_secs() + 5;
            assert_eq!(start.deadline(at as i64).unix_secs(start), Some(at));
        }
    }

    #[test]
    fn exptimes_are_never_past_relative_or_absolute() {
        assert_eq!(NOW.deadline(0), Deadline::NEVER);
        assert_eq!(NOW.deadline(-1), Deadline::PAST);
        assert_eq!(NOW.deadline(2_592_000).remaining_secs(NOW), Some(2_592_000));
        assert_eq!(NOW.deadline(2_592_001), Deadline::PAST);
        assert_eq!(NOW.deadline(4_102_444_800).unix_secs(NOW), Some(4_102_444_800));
        assert!(NOW.deadline(i64::MAX) < Deadline::NEVER);
    }

    #[test]
    fn a_jump_of_the_wall_clock_moves_no_deadline() {
        let jumped = Now { unix_ms: NOW.unix_ms + 86_400_000, ..NOW };
        assert_eq!(NOW.deadline(60).remaining_secs(jumped), Some(60));
    }
}
