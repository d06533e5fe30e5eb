//! One socket to the server, with the requests that await a reply on it.

mod datagram;
mod stream;

use std::io;
use std::os::fd::AsFd;

pub use datagram::DatagramLink;
pub use stream::StreamLink;

use crate::ledger::Ledger;
use crate::request::Request;

/// Of the buffer that all links read into. It holds any datagram.
pub const READ_BYTES: usize = 256 * 1024;

pub trait Link: AsFd {
    /// Adds one command, which is a multiget if there are several requests. Its latency counts
    /// from `since_nanos`.
    fn queue(&mut self, requests: &[Request], since_nanos: u64, ledger: &mut Ledger);

    /// Sends as much of what is queued as the socket takes.
    fn send(&mut self, ledger: &mut Ledger) -> io::Result<()>;

    /// Reads what there is. `buffer` is only for its own use.
    fn receive(&mut self, buffer: &mut [u8], ledger: &mut Ledger) -> io::Result<()>;

    /// Counts what will get no reply as lost.
    fn give_up_overdue(&mut self, _ledger: &mut Ledger) {}

    fn is_idle(&self) -> bool;
}
