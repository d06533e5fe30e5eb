//! Receive buffers within a container's limit.
//!
//! The kernel takes whatever fits a connection's window before the server can act, and a window
//! that was offered cannot be taken back. So each starts narrow, and only one that its client fills
//! is widened, from memory that it keeps until it closes.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::os::fd::AsRawFd;
use std::rc::Rc;

use socket2::Socket;

use crate::limits::{FIRST_WINDOW_BYTES, WIDEST_WINDOW_BYTES};

const GROWTH: usize = 4;
/// One connection gets at most this part of what is free, so that later ones get some too.
const SHARES: usize = 16;
/// From Linux 5.14 on. The libc crate does not name it for every processor.
const SO_BUF_LOCK: libc::c_int = 72;

pub struct Windows {
    first_bytes: usize,
    free_bytes: Cell<usize>,
}

impl Windows {
    /// Up to half of the budget is spread over all connections that there may be.
    pub fn new(budget_bytes: usize, connections: usize) -> Rc<Windows> {
        let (least, most) = FIRST_WINDOW_BYTES.into_inner();
        let share = (budget_bytes / 2 / connections).min(most - least);
        let free_bytes = Cell::new(budget_bytes - share * connections);
        Rc::new(Windows { first_bytes: least + share, free_bytes })
    }

    /// The first window is offered before a connection is accepted.
    pub fn narrow(&self, listener: &Socket) {
        resize(listener, self.first_bytes);
        // With the size locked, connections would agree on no scale, and never pass 64 KiB.
        set(listener, libc::SOL_SOCKET, SO_BUF_LOCK, 0);
    }

    pub fn open(self: &Rc<Self>, socket: &Socket) -> Window {
        // It also stops the kernel from growing the buffer.
        resize(socket, self.first_bytes);
        Window { windows: self.clone(), bytes: self.first_bytes, can_grow: true }
    }
}

/// One connection's receive buffer.
pub struct Window {
    windows: Rc<Windows>,
    bytes: usize,
    can_grow: bool,
}

impl Window {
    /// About half of a buffer is for the kernel's own use.
    #[inline]
    pub fn note_read(&mut self, socket: &Socket, len: usize) {
        if len >= self.bytes / 4 && self.can_grow {
            self.widen(socket);
        }
    }

    #[cold]
    fn widen(&mut self, socket: &Socket) {
        let free = &self.windows.free_bytes;
        let wanted = (self.bytes * GROWTH).min(free.get() / SHARES).min(WIDEST_WINDOW_BYTES);
        if wanted < self.bytes / 2 * 3 {
            return;
        }
        resize(socket, wanted);
        // net.core.rmem_max may allow less.
        let got = socket.recv_buffer_size().unwrap_or(wanted).clamp(self.bytes, wanted);
        set(socket, libc::IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, got as libc::c_int);
        free.set(free.get() - (got - self.bytes));
        (self.bytes, self.can_grow) = (got, got / 2 == wanted / 2);
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        let Windows { first_bytes, free_bytes } = &*self.windows;
        free_bytes.set(free_bytes.get() + self.bytes - first_bytes);
    }
}

fn resize(socket: &Socket, bytes: usize) {
    // The kernel doubles it.
    let _ = socket.set_recv_buffer_size(bytes / 2);
}

fn set(socket: &Socket, level: libc::c_int, name: libc::c_int, value: libc::c_int) {
    let len = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the call reads `len` bytes of `value`, which outlives it.
    unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), len) };
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;
    use crate::limits::{KIB, MIB};
    use crate::server::net::queues;

    const CONNECTIONS: usize = 100;

    /// Sends until the client's own buffer is full, and reads what has arrived.
    fn flood(mut client: &TcpStream, mut socket: &Socket) -> usize {
        while client.write(&[0; 16 * KIB]).is_ok() {}
        socket.peek(&mut [std::mem::MaybeUninit::uninit()]).unwrap();
        socket.read(&mut vec![0; queues::readable_bytes(socket)]).unwrap()
    }

    #[test]
    fn all_that_arrives_unread_fits_the_budget_and_busy_clients_get_more_of_it() {
        let windows = Windows::new(MIB, CONNECTIONS);
        let listener = Socket::from(TcpListener::bind("127.0.0.1:0").unwrap());
        windows.narrow(&listener);
        let connect = |_| {
            let address = listener.local_addr().unwrap().as_socket().unwrap();
            let client = TcpStream::connect(address).unwrap();
            client.set_nonblocking(true).unwrap();
            socket2::SockRef::from(&client).set_send_buffer_size(64 * KIB).unwrap();
            let (socket, _) = listener.accept().unwrap();
            let mut window = windows.open(&socket);
            let lens = [(); 20].map(|()| {
                let len = flood(&client, &socket);
                window.note_read(&socket, len);
                len
            });
            (lens[0], lens.into_iter().max().unwrap(), (client, socket, window))
        };
        let all = Vec::from_iter((0..CONNECTIONS).map(connect));
        assert!(all.iter().all(|&(first, ..)| first <= windows.first_bytes));
        assert!(all[0].1 > windows.first_bytes);
        let most_bytes: usize = all.iter().map(|&(_, most, _)| most).sum();
        assert!(most_bytes <= MIB + CONNECTIONS * FIRST_WINDOW_BYTES.start(), "{most_bytes}");
        drop(all);
        assert_eq!(windows.free_bytes.get(), Windows::new(MIB, CONNECTIONS).free_bytes.get());
    }
}
