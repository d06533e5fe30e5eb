//! What a connection needs of its socket.

use std::io::{self, IoSlice, IoSliceMut};

/// A non-blocking stream whose readiness is edge-triggered.
pub trait Transport {
    fn read(&mut self, spaces: &mut [IoSliceMut]) -> io::Result<usize>;

    fn write(&mut self, pieces: &[IoSlice]) -> io::Result<usize>;

    /// Sends what it has taken and still holds.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Asks for an event when writing is possible again.
    fn watch_for_room(&mut self) -> io::Result<()>;

    /// Acknowledges what was read now, as no reply will carry the ACK. A client with Nagle's
    /// algorithm holds its next request back until then, which would be 40 ms.
    fn acknowledge(&mut self);

    fn close_output(&mut self);

    /// Ends both directions. What has arrived can still be read.
    fn hang_up(&mut self);

    /// What the kernel holds from the peer.
    fn unread_bytes(&self) -> usize;

    /// What the kernel holds for the peer, whether it is on the wire or has yet to be sent.
    fn queued_bytes(&self) -> usize;

    /// What has come from the kernel and gone to it since the last call. Under TLS, that is not
    /// what was read and written.
    fn take_wire_bytes(&mut self) -> [usize; 2];

    /// Lets the kernel size the receive window, if it started narrow.
    fn widen_window(&mut self) {}

    /// From here on, a write takes little more once the kernel holds back this much.
    fn limit_unsent(&mut self, bytes: usize);

    /// After a plain close, the kernel would keep what is unsent for minutes.
    fn reset_on_close(&mut self);

    /// Whether the peer has all that was written, so that a reset could destroy nothing.
    fn has_delivered_all(&self) -> bool;

    /// Whether more can be read although the last read was short.
    fn may_hold_input(&self) -> bool {
        false
    }

    /// Then it cannot pass to another process.
    fn is_encrypted(&self) -> bool {
        false
    }

    fn is_handshaking(&self) -> bool {
        false
    }

    /// The size of its own buffers.
    fn held_bytes(&self) -> usize {
        0
    }
}

/// What an event says about a stream.
#[derive(Clone, Copy, Default)]
pub struct Readiness {
    pub has_input: bool,
    pub has_room: bool,
    /// A FIN, an error or urgent data. A read stops short of it, and no event comes for the rest.
    pub ends_reads_early: bool,
}
