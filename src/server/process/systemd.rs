//! What systemd hands the process, and what it is told: sd_listen_fds(3) and sd_notify(3).
#![allow(unsafe_code)]

use std::env;
use std::ffi::OsStr;
use std::os::fd::{FromRawFd, RawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::rc::Rc;
use std::time::{Duration, Instant};

use socket2::{Domain, SockAddr, Socket, Type};

use crate::common::time::Now;
use crate::server::error::StartError;

const FIRST_PASSED_DESCRIPTOR: RawFd = 3;
/// The longest wait for the next sign of life, which must cover the last `fsync` of a save.
const EXTENSION: Duration = Duration::from_secs(90);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
/// How long a message that must arrive waits for room.
const SEND_TIMEOUT: Duration = Duration::from_secs(5);

fn number(variable: &str) -> Option<u64> {
    env::var(variable).ok()?.parse().ok()
}

/// The sockets of socket activation, each with its `FileDescriptorName`. Call it once, before the
/// process forks or opens anything.
pub fn take_passed_sockets() -> Result<Vec<(Socket, String)>, StartError> {
    let is_for_us = number("LISTEN_PID") == Some(std::process::id().into());
    let count = number("LISTEN_FDS").filter(|_| is_for_us).unwrap_or(0);
    let names = env::var("LISTEN_FDNAMES").unwrap_or_default();
    let names = names.split(':').chain(std::iter::repeat(""));
    let take = |(descriptor, name): (RawFd, &str)| {
        // SAFETY: `F_SETFD` takes no pointer, and fails if the descriptor is not open.
        if unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) } != 0 {
            return Err(StartError::new(format_args!(
                "LISTEN_FDS: descriptor {descriptor} is not open"
            )));
        }
        // SAFETY: it is open, and was passed to this process, in which nothing else owns it.
        Ok((unsafe { Socket::from_raw_fd(descriptor) }, name.to_owned()))
    };
    (FIRST_PASSED_DESCRIPTOR..).zip(names).take(count as usize).map(take).collect()
}

/// The way to `NOTIFY_SOCKET`. It is made once, as none can be made under `-o drop_privileges`.
struct Link {
    socket: Socket,
    address: SockAddr,
}

impl Link {
    fn from_environment() -> Option<Link> {
        let mut name = env::var_os("NOTIFY_SOCKET")?.into_vec();
        if let Some(abstract_mark @ b'@') = name.first_mut() {
            *abstract_mark = 0;
        }
        let socket = Socket::new(Domain::UNIX, Type::DGRAM, None).ok()?;
        socket.set_write_timeout(Some(SEND_TIMEOUT)).ok()?;
        Some(Link { socket, address: SockAddr::unix(OsStr::from_bytes(&name)).ok()? })
    }

    fn send(&self, message: &str) {
        let _ = self.socket.send_to(message.as_bytes(), &self.address);
    }

    fn send_if_room(&self, message: &str) {
        let _ =
            self.socket.send_to_with_flags(message.as_bytes(), &self.address, libc::MSG_DONTWAIT);
    }
}

/// Without a `NOTIFY_SOCKET`, it does nothing.
pub struct Supervisor {
    link: Option<Rc<Link>>,
    /// A third of `WatchdogSec`, so that one message may be lost.
    feeding_interval: Option<Duration>,
    last_progress: Option<Instant>,
}

impl Supervisor {
    pub fn from_environment() -> Supervisor {
        let is_watched =
            number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(std::process::id()));
        let limit = number("WATCHDOG_USEC").filter(|&micros| micros > 0 && is_watched);
        Supervisor {
            link: Link::from_environment().map(Rc::new),
            feeding_interval: limit.map(|micros| Duration::from_micros(micros / 3)),
            last_progress: None,
        }
    }

    pub fn is_present(&self) -> bool {
        self.link.is_some()
    }

    /// Zero without a watchdog.
    pub fn feeding_ms(&self) -> u64 {
        self.feeding_interval.map_or(0, |interval| (interval.as_millis() as u64).max(1))
    }

    /// systemd tells only the process of `ExecStart` about its watchdog.
    pub fn inherit_feeding(&mut self, ms: u64) {
        self.feeding_interval =
            self.feeding_interval.or((ms > 0).then(|| Duration::from_millis(ms)));
    }

    /// Before the predecessor exits, which systemd would take for the service's end.
    pub fn announce_succession(&self) {
        self.link.iter().for_each(|link| link.send(&format!("MAINPID={}\n", std::process::id())));
    }

    pub fn watchdog(&self) -> Option<Watchdog> {
        let interval_ms = Some(self.feeding_ms()).filter(|&ms| ms > 0)?;
        Some(Watchdog { link: self.link.clone()?, interval_ms, due_ms: 0 })
    }

    pub fn announce_ready(&mut self) {
        // A status from the load would stay on show.
        let status = if self.last_progress.take().is_some() { "STATUS=\n" } else { "" };
        self.link.iter().for_each(|link| link.send(&format!("READY=1\n{status}")));
    }

    pub fn announce_stop(&self) {
        self.link.iter().for_each(|link| link.send_if_room("STOPPING=1\n"));
    }

    /// Keeps a long load or save from timing out. It may be called at any rate.
    ///
    /// The extension holds for the watchdog too, which feeding it would set back to its usual time.
    pub fn report_progress(&mut self, status: &str) {
        let Some(link) = &self.link else { return };
        let interval = self.feeding_interval.unwrap_or(PROGRESS_INTERVAL).min(PROGRESS_INTERVAL);
        if self.last_progress.is_none_or(|last| last.elapsed() >= interval) {
            self.last_progress = Some(Instant::now());
            let micros = EXTENSION.as_micros();
            link.send_if_room(&format!("EXTEND_TIMEOUT_USEC={micros}\nSTATUS={status}\n"));
        }
    }
}

/// Only the loop feeds it, so that systemd notices a loop that is stuck.
pub struct Watchdog {
    link: Rc<Link>,
    interval_ms: u64,
    due_ms: u64,
}

impl Watchdog {
    pub fn due_ms(&self) -> u64 {
        self.due_ms
    }

    pub fn feed_if_due(&mut self, now: Now) {
        if now.uptime_ms >= self.due_ms {
            self.due_ms = now.uptime_ms + self.interval_ms;
            self.link.send_if_room("WATCHDOG=1\n");
        }
    }
}
