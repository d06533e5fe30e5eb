//! `--busy-poll`: polling on for a while instead of sleeping.
//!
//! The kernel can poll the network device too, but only inside a wait that may block, and only for
//! a device that has a polling id. Until a client comes through such a device, the loop spins.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;
use std::time::Duration;

/// Packets taken from the device at once. More would need `CAP_NET_ADMIN`.
const DEVICE_BUDGET: u16 = 64;

pub struct BusyPoll {
    spin: Duration,
    kernel_can_poll: bool,
}

impl BusyPoll {
    pub fn new(epoll: &impl AsRawFd, micros: u64) -> BusyPoll {
        let kernel_can_poll = micros > 0 && ask_kernel_to_poll(epoll, micros);
        BusyPoll { spin: Duration::from_micros(micros), kernel_can_poll }
    }

    /// For how long after an event the loop itself must keep polling.
    #[inline]
    pub fn spin(&self) -> Duration {
        self.spin
    }

    pub fn note_client(&mut self, socket: &impl AsRawFd) {
        if self.kernel_can_poll && !self.spin.is_zero() && device_id(socket) != 0 {
            self.spin = Duration::ZERO;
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
        busy_poll.note_client(&listener.accept().unwrap().0);
        assert_eq!(busy_poll.spin(), Duration::from_micros(50));
    }
}
