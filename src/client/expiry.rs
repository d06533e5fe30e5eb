//! When an item expires.

use std::time::{Duration, SystemTime};

use crate::limits::MAX_RELATIVE_EXPTIME_SECS;

/// A Unix time in 1970. twemproxy and the binary protocol have no negative exptime.
pub(super) const LONG_AGO: u32 = MAX_RELATIVE_EXPTIME_SECS as u32 + 1;

/// When an item expires. Remote servers count in whole seconds, and get it rounded up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expiry {
    /// The item stays until it is evicted.
    #[default]
    Never,
    /// After this long, of any length. Zero is at once.
    After(Duration),
    /// At this time.
    At(SystemTime),
}

impl From<Duration> for Expiry {
    fn from(duration: Duration) -> Expiry {
        Expiry::After(duration)
    }
}

impl From<SystemTime> for Expiry {
    fn from(time: SystemTime) -> Expiry {
        Expiry::At(time)
    }
}

fn whole_secs(duration: Duration) -> u64 {
    duration.as_secs().saturating_add((duration.subsec_nanos() > 0).into())
}

impl Expiry {
    /// The time left from now, or none if it never ends.
    pub fn remaining(self) -> Option<Duration> {
        match self {
            Expiry::Never => None,
            Expiry::After(duration) => Some(duration),
            Expiry::At(time) => Some(time.duration_since(SystemTime::now()).unwrap_or_default()),
        }
    }

    pub(super) fn has_passed(self) -> bool {
        self.remaining() == Some(Duration::ZERO)
    }

    /// One that has passed stays so.
    pub(super) fn later_by(self, more: Duration) -> Expiry {
        match self {
            _ if self.has_passed() => self,
            Expiry::Never => self,
            Expiry::After(duration) => Expiry::After(duration.saturating_add(more)),
            Expiry::At(time) => Expiry::At(time.checked_add(more).unwrap_or(time)),
        }
    }

    pub(super) fn earlier_by(self, less: Duration) -> Expiry {
        self.remaining().map_or(self, |left| left.saturating_sub(less).into())
    }

    pub(super) fn at_most(self, most: Duration) -> Expiry {
        if self.remaining().is_some_and(|left| left < most) { self } else { most.into() }
    }

    /// As the wire has it.
    pub(super) fn exptime(self, now: SystemTime) -> u32 {
        let unix =
            |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let absolute = match self {
            Expiry::Never => return 0,
            Expiry::After(Duration::ZERO) => return LONG_AGO,
            Expiry::At(time) if time <= now => return LONG_AGO,
            Expiry::After(duration) if whole_secs(duration) < LONG_AGO.into() => {
                return whole_secs(duration) as u32;
            }
            Expiry::After(duration) => unix(now).saturating_add(duration),
            Expiry::At(time) => unix(time),
        };
        // memcached takes a time after January 2038 as past. All ones means "do not create".
        let latest =
            if unix(now).as_secs() < i32::MAX as u64 { i32::MAX as u32 } else { u32::MAX - 1 };
        whole_secs(absolute).min(latest.into()) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_thirty_day_rule_is_hidden() {
        let secs = Duration::from_secs;
        let now = SystemTime::UNIX_EPOCH + secs(1_800_000_000);
        let cases = [
            (Expiry::Never, 0),
            (Duration::from_millis(1).into(), 1),
            (secs(2_592_000).into(), 2_592_000),
            (secs(2_592_001).into(), 1_802_592_001),
            (Duration::MAX.into(), i32::MAX as u32),
            (Duration::ZERO.into(), LONG_AGO),
            ((now + secs(5)).into(), 1_800_000_005),
            ((SystemTime::UNIX_EPOCH + secs(5)).into(), LONG_AGO),
        ];
        for (expiry, exptime) in cases {
            assert_eq!(expiry.exptime(now), exptime, "{expiry:?}");
        }
    }
}
