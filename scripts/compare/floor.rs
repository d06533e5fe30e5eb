//! The least that a server can cost: one read and one write a batch, and no store.
//!
//! It answers every `get` with the same 100 bytes and every `set` with `STORED`, so it is only of
//! use with `ebbcache-bench --unchecked`. Usage: `floor PORT`.

use std::io::{self, ErrorKind, Read, Write};

use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token};
use slab::Slab;

const LISTENER: Token = Token(usize::MAX);

fn main() -> io::Result<()> {
    let port: u16 = std::env::args()
        .nth(1)
        .and_then(|port| port.parse().ok())
        .ok_or(ErrorKind::InvalidInput)?;
    let hit = format!("VALUE {} 0 100\r\n{}\r\nEND\r\n", "k".repeat(20), "v".repeat(100));
    let mut listener = TcpListener::bind(([127, 0, 0, 1], port).into())?;
    let (mut poll, mut events, mut streams) =
        (Poll::new()?, Events::with_capacity(256), Slab::new());
    let (mut input, mut output) = (vec![0; 1 << 16], Vec::new());
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    loop {
        poll.poll(&mut events, None)?;
        for token in events.iter().map(|event| event.token()) {
            if token == LISTENER {
                while let Ok((mut stream, _)) = listener.accept() {
                    stream.set_nodelay(true)?;
                    poll.registry().register(
                        &mut stream,
                        Token(streams.vacant_key()),
                        Interest::READABLE,
                    )?;
                    streams.insert(stream);
                }
                continue;
            }
            let Ok(len @ 1..) = streams[token.0].read(&mut input) else {
                streams.remove(token.0);
                continue;
            };
            output.clear();
            for key in memchr::memmem::find_iter(&input[1..len], b"et key:") {
                output.extend_from_slice(if input[key] == b'g' {
                    hit.as_bytes()
                } else {
                    b"STORED\r\n"
                });
            }
            let _ = streams[token.0].write_all(&output);
        }
    }
}
