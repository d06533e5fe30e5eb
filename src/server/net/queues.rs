//! What the kernel holds for a socket.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;

use socket2::Socket;

use super::transport::Queues;

/// All that they take, which is what a container is charged.
pub fn measure(socket: &Socket) -> Queues {
    let mut info = [0u32; libc::SK_MEMINFO_WMEM_QUEUED as usize + 1];
    let mut len = size_of_val(&info) as libc::socklen_t;
    let (level, name) = (libc::SOL_SOCKET, libc::SO_MEMINFO);
    // SAFETY: the call writes at most `len` bytes to `info`, and both outlive it.
    unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, info.as_mut_ptr().cast(), &raw mut len)
    };
    let field = |index: libc::c_int| info[index as usize] as usize;
    // TCP counts its queue in the first, and a Unix socket in the second.
    let unsent_bytes = field(libc::SK_MEMINFO_WMEM_QUEUED).max(field(libc::SK_MEMINFO_WMEM_ALLOC));
    Queues { unsent_bytes, unread_bytes: field(libc::SK_MEMINFO_RMEM_ALLOC) }
}

pub fn readable_bytes(socket: &Socket) -> usize {
    ask(socket, libc::FIONREAD)
}

/// A FIN counts as a byte.
pub fn unacknowledged_bytes(socket: &Socket) -> usize {
    ask(socket, libc::TIOCOUTQ)
}

/// Those that TCP has not even tried to send.
pub fn held_back_bytes(socket: &Socket) -> usize {
    ask(socket, libc::SIOCOUTQNSD as libc::Ioctl)
}

fn ask(socket: &Socket, request: libc::Ioctl) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: each request in this file writes one `int`, to a place that outlives the call.
    unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut bytes) };
    bytes as usize
}
