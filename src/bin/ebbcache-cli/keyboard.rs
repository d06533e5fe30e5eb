//! The key that ends a live view. Ctrl-C is one, so that it leads back to the prompt.

use std::io::{self, Stdin};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::termios::{LocalFlags, SetArg, Termios, tcgetattr, tcsetattr};

const CTRL_C: u8 = 3;
const CTRL_D: u8 = 4;

/// While it lives, keys arrive at once and unechoed.
pub struct Keyboard {
    stdin: Stdin,
    usual: Termios,
}

impl Keyboard {
    /// None if stdin is no terminal.
    pub fn grab() -> Option<Keyboard> {
        let stdin = io::stdin();
        let usual = tcgetattr(&stdin).ok()?;
        let mut raw = usual.clone();
        raw.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO | LocalFlags::ISIG);
        tcsetattr(&stdin, SetArg::TCSANOW, &raw).ok().map(|()| Keyboard { stdin, usual })
    }

    pub fn poll_fd(&self) -> PollFd<'_> {
        PollFd::new(self.stdin.as_fd(), PollFlags::POLLIN)
    }

    /// Other keys do not cut the wait short.
    pub fn is_quit_pressed_within(&self, time: Duration) -> bool {
        let (start, mut key) = (Instant::now(), [0]);
        loop {
            let left = PollTimeout::try_from(time.saturating_sub(start.elapsed()));
            if poll(&mut [self.poll_fd()], left.unwrap_or(PollTimeout::MAX)) != Ok(1) {
                return false;
            } else if nix::unistd::read(&self.stdin, &mut key) != Ok(1)
                || matches!(key[0], b'q' | b'Q' | CTRL_C | CTRL_D)
            {
                return true;
            }
        }
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        let _ = tcsetattr(&self.stdin, SetArg::TCSANOW, &self.usual);
    }
}
