//! Logs to stderr, and drops lines rather than wait for it.

use std::fs::OpenOptions;
use std::io::{IsTerminal, Write, stderr};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// A pipe that polls as writable takes this much without blocking.
const MAX_LINE_BYTES: usize = libc::PIPE_BUF;

struct Logger {
    dropped_lines: AtomicU64,
}

pub fn install() {
    static LOGGER: Logger = Logger { dropped_lines: AtomicU64::new(0) };
    // A terminal polls as writable with room for one byte. Opened anew, it is ours to make
    // non-blocking.
    if stderr().is_terminal() {
        let own = OpenOptions::new()
            .write(true)
            .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
            .open("/proc/self/fd/2");
        let _ = own.map(nix::unistd::dup2_stderr);
    }
    if log::set_logger(&LOGGER).is_ok() {
        log::set_max_level(log::LevelFilter::Info);
    }
}

/// Asks first, as making stderr non-blocking would also change it for the shell that shares it.
fn try_write(line: &[u8]) -> bool {
    let stderr = stderr();
    let mut polled = [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)];
    let is_writable = poll(&mut polled, PollTimeout::ZERO).is_ok()
        && polled[0].revents() == Some(PollFlags::POLLOUT);
    is_writable && (&stderr).write(line).is_ok()
}

impl log::Log for Logger {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("ebbcache")
    }

    fn log(&self, record: &log::Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let dropped = self.dropped_lines.load(Relaxed);
        let mut text = Vec::new();
        if dropped > 0 {
            let _ =
                writeln!(text, "ebbcache: {dropped} log lines were dropped, as stderr was blocked");
        }
        let _ = write!(text, "ebbcache: {}", record.args());
        text.truncate(MAX_LINE_BYTES - 1);
        text.push(b'\n');
        self.dropped_lines.store(if try_write(&text) { 0 } else { dropped + 1 }, Relaxed);
    }

    fn flush(&self) {}
}
