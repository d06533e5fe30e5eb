//! Signals that come before the loop can take them. They are blocked, and so wait for it.

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::server::error::{Context, StartError};

const STOPS: [Signal; 3] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGUSR1];

/// A reload may be asked for at any time, and must never kill.
pub fn hold_reloads() {
    let _ = SigSet::from(Signal::SIGHUP).thread_block();
}

/// From the moment when there are files to leave in order, a stop waits to be noticed.
pub struct HeldStops {
    pending: SignalFd,
    has_come: bool,
}

impl HeldStops {
    pub fn new() -> Result<HeldStops, StartError> {
        let stops = SigSet::from_iter(STOPS);
        let flags = SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC;
        let pending = stops.thread_block().and_then(|()| SignalFd::with_flags(&stops, flags));
        Ok(HeldStops { pending: pending.context("cannot handle signals")?, has_come: false })
    }

    pub fn has_come(&mut self) -> bool {
        self.has_come |= self.pending.read_signal().is_ok_and(|signal| signal.is_some());
        self.has_come
    }

    /// Delivers what has waited, reloads too. The loop's handlers must be in place.
    pub fn release(self) {
        let _ = (SigSet::from_iter(STOPS) | Signal::SIGHUP).thread_unblock();
    }
}
