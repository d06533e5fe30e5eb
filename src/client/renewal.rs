//! Repeats a step while the caller's own thread is busy.

use std::io;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::locked;

type Step = Box<dyn FnMut() -> bool + Send>;

/// A thread that takes no further step once this is dropped. It is not joined, as on a busy machine
/// that waits milliseconds for the scheduler.
pub struct Renewal {
    step: Arc<Mutex<Option<Step>>>,
    stop: Option<Sender<()>>,
    process: u32,
}

impl Renewal {
    /// Calls `step` after each pause, until it returns false.
    pub fn start(
        pause: Duration,
        step: impl FnMut() -> bool + Send + 'static,
    ) -> io::Result<Renewal> {
        let (step, (stop, stopped)) =
            (Arc::new(Mutex::new(Some(Box::new(step) as Step))), channel());
        let shared = step.clone();
        std::thread::Builder::new().name("ebbcache-lease".into()).spawn(move || {
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout)
                && locked(&shared).as_mut().is_some_and(|step| step())
            {}
        })?;
        Ok(Renewal { step, stop: Some(stop), process: std::process::id() })
    }
}

impl Drop for Renewal {
    fn drop(&mut self) {
        match self.process == std::process::id() {
            true => *locked(&self.step) = None,
            // A fork does not copy the thread, so a lock that it held is never released.
            false => std::mem::forget(self.stop.take()),
        }
    }
}
