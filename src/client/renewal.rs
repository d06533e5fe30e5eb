//! Repeats a step while the caller's own thread is busy.

use std::io;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

/// A thread that ends when this is dropped.
pub struct Renewal {
    running: Option<(Sender<()>, JoinHandle<()>)>,
    process: u32,
}

impl Renewal {
    /// Calls `step` after each pause, until it returns false.
    pub fn start(
        pause: Duration,
        mut step: impl FnMut() -> bool + Send + 'static,
    ) -> io::Result<Renewal> {
        let (stop, stopped) = channel();
        let thread = Builder::new().name("ebbcache-lease".into()).spawn(move || {
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) && step() {}
        })?;
        Ok(Renewal { running: Some((stop, thread)), process: std::process::id() })
    }
}

impl Drop for Renewal {
    fn drop(&mut self) {
        match self.running.take() {
            Some((stop, thread)) if self.process == std::process::id() => {
                drop(stop);
                _ = thread.join();
            }
            // A fork does not copy the thread.
            running => std::mem::forget(running),
        }
    }
}
