//! In a tight container, a receive window starts no wider than TCP's first flight needs. So a new
//! connection whose input the server cannot take yet leaves little of it in the kernel.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;

use socket2::Socket;

use crate::limits::{NARROW_WINDOW_BYTES, WIDE_WINDOW_BYTES};

/// From Linux 5.14 on. The libc crate does not name it for every processor.
const SO_BUF_LOCK: libc::c_int = 72;

/// The first window is offered before a connection is accepted. False if the kernel could not be
/// left to size the windows again later.
pub fn narrow_listener(listener: &Socket) -> bool {
    // With the size locked, connections would agree on no scale, and never pass 64 KiB.
    unlock(listener) && {
        narrow(listener);
        unlock(listener)
    }
}

/// It also stops the kernel from growing the buffer.
pub fn narrow(socket: &Socket) {
    resize(socket, NARROW_WINDOW_BYTES);
}

pub fn is_narrow(socket: &Socket) -> bool {
    socket.recv_buffer_size().is_ok_and(|bytes| bytes == NARROW_WINDOW_BYTES)
}

/// For a listener that a predecessor has narrowed.
pub fn widen_listener(listener: &Socket) {
    resize(listener, WIDE_WINDOW_BYTES / 2);
    unlock(listener);
}

pub fn widen(socket: &Socket) {
    resize(socket, WIDE_WINDOW_BYTES);
    set(socket, libc::IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, WIDE_WINDOW_BYTES as libc::c_int);
    unlock(socket);
}

fn resize(socket: &Socket, bytes: usize) {
    // The kernel doubles it.
    let _ = socket.set_recv_buffer_size(bytes / 2);
}

fn unlock(socket: &Socket) -> bool {
    set(socket, libc::SOL_SOCKET, SO_BUF_LOCK, 0)
}

fn set(socket: &Socket, level: libc::c_int, name: libc::c_int, value: libc::c_int) -> bool {
    let len = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the call reads `len` bytes of `value`, which outlives it.
    unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), len) == 0
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;
    use crate::limits::KIB;
    use crate::server::net::queues;

    /// Sends until the client's own buffer is full, and reads what has arrived.
    fn flood(mut client: &TcpStream, mut socket: &Socket) -> usize {
        while client.write(&[0; 16 * KIB]).is_ok() {}
        socket.peek(&mut [std::mem::MaybeUninit::uninit()]).unwrap();
        socket.read(&mut vec![0; queues::readable_bytes(socket)]).unwrap()
    }

    #[test]
    fn little_arrives_unread_until_the_window_is_widened() {
        let listener = Socket::from(TcpListener::bind("127.0.0.1:0").unwrap());
        if !narrow_listener(&listener) {
            return assert!(listener.recv_buffer_size().unwrap() > NARROW_WINDOW_BYTES);
        }
        let address = listener.local_addr().unwrap().as_socket().unwrap();
        let client = TcpStream::connect(address).unwrap();
        client.set_nonblocking(true).unwrap();
        let (socket, _) = listener.accept().unwrap();
        narrow(&socket);
        let most = || (0..40).map(|_| flood(&client, &socket)).max().unwrap();
        assert!(most() <= NARROW_WINDOW_BYTES);
        widen(&socket);
        assert!(most() > 64 * KIB);
    }
}
