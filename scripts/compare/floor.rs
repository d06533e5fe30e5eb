//! The least that a server can cost: one read and one write a batch, and no store. It reads all
//! the ready connections before it writes to any, which is the cheaper order.
//!
//! It answers every `get` with the same 100 bytes and every `set` with `STORED`, so it is only of
//! use with `ebbcache-bench --unchecked`. Usage: `floor PORT` or `floor SOCKET_PATH`.

use std::io::{self, ErrorKind, Read};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use slab::Slab;
use socket2::{SockAddr, Socket, Type};

const LISTENER: Token = Token(usize::MAX);

fn listen(place: &str) -> io::Result<Socket> {
    let address = match place.parse() {
        Ok(port) => SocketAddr::from(([127, 0, 0, 1], port)).into(),
        Err(_) => SockAddr::unix(place)?,
    };
    let listener = Socket::new(address.domain(), Type::STREAM.nonblocking(), None)?;
    if !address.is_unix() {
        // Accepted connections inherit it.
        listener.set_tcp_nodelay(true)?;
    }
    listener.bind(&address)?;
    listener.listen(4096)?;
    Ok(listener)
}

fn main() -> io::Result<()> {
    let listener = listen(&std::env::args().nth(1).ok_or(ErrorKind::InvalidInput)?)?;
    let hit = format!("VALUE {} 0 100\r\n{}\r\nEND\r\n", "k".repeat(20), "v".repeat(100));
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(256));
    let watch = |poll: &Poll, socket: &Socket, token| {
        poll.registry().register(&mut SourceFd(&socket.as_raw_fd()), token, Interest::READABLE)
    };
    watch(&poll, &listener, LISTENER)?;
    let mut streams: Slab<Socket> = Slab::new();
    let (mut input, mut output, mut replies) = (vec![0; 1 << 16], Vec::new(), Vec::new());
    loop {
        poll.poll(&mut events, None)?;
        for token in events.iter().map(|event| event.token()) {
            if token == LISTENER {
                while let Ok((stream, _)) = listener.accept() {
                    stream.set_nonblocking(true)?;
                    watch(&poll, &stream, Token(streams.vacant_key()))?;
                    streams.insert(stream);
                }
                continue;
            }
            let len = match streams[token.0].read(&mut input) {
                Ok(len @ 1..) => len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                _ => {
                    streams.remove(token.0);
                    continue;
                }
            };
            let start = output.len();
            for key in memchr::memmem::find_iter(&input[1..len], b"et key:") {
                let is_get = input[key] == b'g';
                output.extend_from_slice(if is_get { hit.as_bytes() } else { b"STORED\r\n" });
            }
            if input[..len] == *b"stats\r\n" {
                output.extend_from_slice(b"END\r\n");
            }
            replies.push((token.0, start..output.len()));
        }
        for (stream, reply) in replies.drain(..) {
            let _ = streams[stream].send(&output[reply]);
        }
        output.clear();
    }
}
