//! When requests are due at a fixed rate, and whose fault it is if they leave later.
//!
//! A request that waits because the server has too many already is the server's delay, and counts
//! as latency. Any other wait is the generator's own, and does not.

use std::time::Duration;

pub struct Schedule {
    rate: f64,
    /// The part of the present backlog that arose while the server held requests back.
    servers_delay: Duration,
    held_since: Option<Duration>,
}

#[derive(Debug, PartialEq)]
pub enum Next {
    Send {
        /// Where the request's latency starts.
        since: Duration,
        /// The generator's own.
        lateness: Duration,
    },
    Wait(Duration),
    HeldBack,
}

impl Schedule {
    pub fn new(rate: f64) -> Schedule {
        Schedule { rate, servers_delay: Duration::ZERO, held_since: None }
    }

    /// What to do with the request that has `issued` others before it.
    pub fn next(&mut self, issued: u64, now: Duration, is_server_full: bool) -> Next {
        let due = Duration::from_secs_f64(issued as f64 / self.rate);
        let held = self.held_since.take().map_or(Duration::ZERO, |since| now - since);
        let backlog = now.saturating_sub(due);
        self.servers_delay = backlog.min(self.servers_delay + held);
        if due > now {
            Next::Wait(due - now)
        } else if is_server_full {
            self.held_since = Some(now);
            Next::HeldBack
        } else {
            Next::Send { since: now - self.servers_delay, lateness: backlog - self.servers_delay }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secs(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    fn send(since: u64, lateness: u64) -> Next {
        Next::Send { since: secs(since), lateness: secs(lateness) }
    }

    #[test]
    fn each_wait_is_charged_to_whoever_caused_it() {
        let mut schedule = Schedule::new(1.0);
        let mut next =
            |issued, now, is_server_full| schedule.next(issued, secs(now), is_server_full);
        assert_eq!(next(3, 1, true), Next::Wait(secs(2)));
        // The generator is away for 7 s, and then the server takes nothing for 20 s.
        assert_eq!(next(3, 10, false), send(10, 7));
        assert_eq!([next(4, 10, true), next(4, 15, true)], [Next::HeldBack, Next::HeldBack]);
        assert_eq!(next(4, 30, false), send(10, 6));
        assert_eq!(next(25, 30, false), send(25, 0));
        // Once the backlog is gone, the server owes nothing.
        assert_eq!(next(31, 30, false), Next::Wait(secs(1)));
        assert_eq!(next(31, 35, false), send(35, 4));
    }
}
