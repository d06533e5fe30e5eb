//! Logs to stderr or to the `logfile`, and drops lines rather than wait.

use std::fs::{File, OpenOptions};
use std::io::{self, IsTerminal, stderr};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::stat::{SFlag, fstat};

/// A pipe that polls as writable takes this much without blocking.
const MAX_LINE_BYTES: usize = libc::PIPE_BUF;

struct Logger {
    dropped_lines: AtomicU64,
    file: OnceLock<File>,
}

static LOGGER: Logger = Logger { dropped_lines: AtomicU64::new(0), file: OnceLock::new() };

pub fn install() {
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

/// Appends further lines to a file. Root should follow no link that a user may have put there.
pub fn switch_to(path: &Path, follows_links: bool) -> io::Result<()> {
    let flags =
        libc::O_NONBLOCK | libc::O_NOCTTY | if follows_links { 0 } else { libc::O_NOFOLLOW };
    let file =
        OpenOptions::new().append(true).create(true).mode(0o640).custom_flags(flags).open(path)?;
    let _ = LOGGER.file.set(file);
    Ok(())
}

/// Asks first, as making stderr non-blocking would also change it for the shell that shares it.
fn try_write(log: BorrowedFd, lines: &[String]) -> bool {
    // Whatever reads a pipe or a socket adds its own time.
    let is_file =
        fstat(log).is_ok_and(|stat| stat.st_mode & SFlag::S_IFMT.bits() == SFlag::S_IFREG.bits());
    let time = if is_file {
        format!("{} ", humantime::format_rfc3339_millis(SystemTime::now()))
    } else {
        String::new()
    };
    let mut text: Vec<u8> =
        lines.iter().flat_map(|line| format!("{time}ebbcache: {line}\n").into_bytes()).collect();
    text.truncate(text.len().min(MAX_LINE_BYTES) - 1);
    text.push(b'\n');
    let mut polled = [PollFd::new(log, PollFlags::POLLOUT)];
    let is_writable = poll(&mut polled, PollTimeout::ZERO).is_ok()
        && polled[0].revents() == Some(PollFlags::POLLOUT);
    is_writable && nix::unistd::write(log, &text).is_ok()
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
        let loss = (dropped > 0)
            .then(|| format!("{dropped} log lines were dropped, as stderr was blocked"));
        let lines: Vec<_> = loss.into_iter().chain([record.args().to_string()]).collect();
        let (stderr, file) = (stderr(), self.file.get());
        // Whoever started the server must see why it failed.
        if file.is_some() && record.level() == log::Level::Error {
            try_write(stderr.as_fd(), &lines);
        }
        let is_written = try_write(file.map_or(stderr.as_fd(), File::as_fd), &lines);
        self.dropped_lines.store(if is_written { 0 } else { dropped + 1 }, Relaxed);
    }

    fn flush(&self) {}
}
