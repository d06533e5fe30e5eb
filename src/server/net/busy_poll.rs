//! `--busy-poll`: polling on for a while instead of sleeping.
//!
//! The kernel can poll the network device too, but only inside a wait that may block, and only for
//! a device that has a polling id. It does so from such a client's event until a whole period has
//! passed without any event. At other times, the loop spins.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

/// Packets taken from the device at once. More would need `CAP_NET_ADMIN`.
const DEVICE_BUDGET: u16 = 64;

pub struct BusyPoll {
    period: Duration,
    kernel_can_poll: bool,
    /// For each connection's id, whether the kernel can poll its device.
    has_device: Vec<bool>,
    kernel_polls: bool,
    /// A period after the last event.
    until: Instant,
}

impl BusyPoll {
    pub fn new(epoll: &impl AsRawFd, micros: u64) -> BusyPoll {
        BusyPoll {
            period: Duration::from_micros(micros),
            kernel_can_poll: micros > 0 && ask_kernel_to_poll(epoll, micros),
            has_device: Vec::new(),
            kernel_polls: false,
            until: Instant::now(),
        }
    }

    /// Whether the loop itself must keep polling.
    #[inline]
    pub fn spins(&self, now: Instant) -> bool {
        !self.period.is_zero() && !self.kernel_polls && now < self.until
    }

    pub fn note_client(&mut self, id: usize, socket: &impl AsRawFd) {
        if self.kernel_can_poll {
            self.has_device.resize(self.has_device.len().max(id + 1), false);
            self.has_device[id] = device_id(socket) != 0;
        }
    }

    /// After a turn that had events, with their tokens.
    #[inline]
    pub fn note_turn(
        &mut self,
        mut ids: impl Iterator<Item = usize>,
        start: Instant,
        end: Instant,
    ) {
        if !self.period.is_zero() {
            self.kernel_polls = (self.kernel_polls && start < self.until)
                || ids.any(|id| self.has_device.get(id) == Some(&true));
            self.until = end + self.period;
        }
    }
}

/// False before Linux 6.9.
fn ask_kernel_to_poll(epoll: &impl AsRawFd, micros: u64) -> bool {
    // SAFETY: the struct holds only integers.
    let mut params: libc::epoll_params = unsafe { std::mem::zeroed() };
    (params.busy_poll_usecs, params.busy_poll_budget) = (micros as u32, DEVICE_BUDGET);
    // SAFETY: this request reads one `epoll_params`, which outlives the call.
    unsafe { libc::ioctl(epoll.as_raw_fd(), libc::EPIOCSPARAMS, &raw const params) == 0 }
}

/// Zero if its packets come through no device that can be polled.
fn device_id(socket: &impl AsRawFd) -> u32 {
    let (mut id, mut len) = (0u32, size_of::<u32>() as libc::socklen_t);
    let (level, name) = (libc::SOL_SOCKET, libc::SO_INCOMING_NAPI_ID);
    // SAFETY: the call writes at most `len` bytes to `id`, and both outlive it.
    unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut id).cast(), &raw mut len)
    };
    id
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn the_kernel_is_asked_and_the_loop_still_spins_for_loopback() {
        let poll = mio::Poll::new().unwrap();
        let mut busy_poll = BusyPoll::new(&poll, 50);
        // SAFETY: the struct holds only integers.
        let mut params: libc::epoll_params = unsafe { std::mem::zeroed() };
        // SAFETY: this request writes one `epoll_params`, which outlives the call.
        let is_known =
            unsafe { libc::ioctl(poll.as_raw_fd(), libc::EPIOCGPARAMS, &raw mut params) } == 0;
        assert_eq!(
            (busy_poll.kernel_can_poll, params.busy_poll_usecs),
            (is_known, if is_known { 50 } else { 0 })
        );

        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let _client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        busy_poll.note_client(0, &listener.accept().unwrap().0);
        let now = Instant::now();
        busy_poll.note_turn([0].into_iter(), now, now);
        let spins_after = |micros| busy_poll.spins(now + Duration::from_micros(micros));
        assert!(spins_after(49) && !spins_after(50));
    }

    #[test]
    fn the_loop_spins_again_once_the_kernel_has_dropped_a_device() {
        let mut busy_poll = BusyPoll::new(&mio::Poll::new().unwrap(), 50);
        let (local, remote, start) = (0, 1, Instant::now());
        busy_poll.has_device = vec![false, true];
        let spins = [(local, 0), (remote, 10), (local, 40), (local, 100)].map(|(id, micros)| {
            let now = start + Duration::from_micros(micros);
            busy_poll.note_turn([id].into_iter(), now, now);
            busy_poll.spins(now)
        });
        assert_eq!(spins, [true, false, false, true]);
    }
}
