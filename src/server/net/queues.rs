//! What the kernel holds for a socket.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;

use socket2::Socket;

pub fn readable_bytes(socket: &Socket) -> usize {
    ask(socket, libc::FIONREAD)
}

/// A FIN counts as a byte. A Unix socket adds what its buffers take, and gVisor says 0.
pub fn unacknowledged_bytes(socket: &Socket) -> usize {
    ask(socket, libc::TIOCOUTQ)
}

fn ask(socket: &Socket, request: libc::Ioctl) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: each request in this file writes one `int`, to a place that outlives the call.
    unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut bytes) };
    bytes as usize
}
