//! A plain request allocates nothing. It is alone in its program, as it counts every thread's
//! allocations.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, SeqCst);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn plain_requests_allocate_nothing() {
    let server = ebbcache::TestServer::start().unwrap();
    let text = "set a 1 90 1\r\n5\r\nget a b\r\nincr a 1\r\ntouch a 80\r\nappend a 0 0 1\r\n0\r\nms b 1 T9\r\nx\r\nmg b v f\r\ndelete b\r\n";
    let text_replies = "STORED\r\nVALUE a 1 1\r\n5\r\nEND\r\n6\r\nTOUCHED\r\nSTORED\r\nHD\r\nVA 1 f0\r\nx\r\nDELETED\r\n";
    let binary_get = [&[0x80, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 1][..], &[0; 12], b"a"].concat();
    for (request, reply_end, reply_len) in
        [(text.as_bytes(), text_replies, text_replies.len()), (&binary_get, "60", 30)]
    {
        let (mut stream, mut reply) =
            (TcpStream::connect(server.address()).unwrap(), vec![0; reply_len]);
        let mut exchange = || {
            stream.write_all(request).unwrap();
            stream.read_exact(&mut reply).unwrap();
            assert!(reply.ends_with(reply_end.as_bytes()));
        };
        (0..100).for_each(|_| exchange());
        let before = ALLOCATIONS.load(SeqCst);
        (0..1000).for_each(|_| exchange());
        assert!(before > 0);
        assert_eq!(ALLOCATIONS.load(SeqCst), before);
    }
}
