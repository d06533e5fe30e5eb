//! Many datagrams in one system call. nix's wrappers take one control message for a whole batch,
//! and each run of segments needs its own.
#![allow(unsafe_code)]

use std::io;
use std::mem::{size_of, zeroed};
use std::os::fd::AsRawFd;

use arrayvec::ArrayVec;
use libc::{c_int, cmsghdr, iovec, mmsghdr, socklen_t};
use socket2::Socket;

use crate::limits::{KIB, UDP_BATCH_DATAGRAMS};

/// Room for any datagram. The odd end keeps the starts of all from sharing one set of the cache.
const SLOT_BYTES: usize = 64 * KIB + 192;

/// A socket address as the kernel wrote it, with room for IPv6.
#[derive(Clone, Copy, Default, PartialEq)]
#[repr(C)]
pub struct Address {
    bytes: [u8; size_of::<libc::sockaddr_in6>()],
    len: socklen_t,
}

/// The datagrams that were received last.
pub struct Inbox {
    /// Only what datagrams have reached takes memory.
    slots: Box<[u8]>,
    lens: ArrayVec<usize, UDP_BATCH_DATAGRAMS>,
    pub senders: [Address; UDP_BATCH_DATAGRAMS],
}

fn header(address: *mut Address, address_len: socklen_t, piece: &mut iovec) -> mmsghdr {
    // SAFETY: it holds only numbers and pointers, for which zero is valid.
    let mut header: mmsghdr = unsafe { zeroed() };
    (header.msg_hdr.msg_name, header.msg_hdr.msg_namelen) = (address.cast(), address_len);
    (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (piece, 1);
    header
}

fn count(returned: c_int) -> io::Result<usize> {
    usize::try_from(returned).map_err(|_| io::Error::last_os_error())
}

impl Inbox {
    pub fn new() -> Inbox {
        let slots = vec![0; SLOT_BYTES * UDP_BATCH_DATAGRAMS].into();
        Inbox { slots, lens: ArrayVec::new(), senders: [Address::default(); UDP_BATCH_DATAGRAMS] }
    }

    pub fn datagrams(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.slots.chunks_exact(SLOT_BYTES).zip(&self.lens).map(|(slot, &len)| &slot[..len])
    }

    /// Replaces the datagrams, with none if it fails.
    pub fn receive(&mut self, socket: &Socket) -> io::Result<()> {
        self.lens.clear();
        let mut pieces: ArrayVec<_, UDP_BATCH_DATAGRAMS> =
            (self.slots.chunks_exact_mut(SLOT_BYTES))
                .map(|slot| iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() })
                .collect();
        let room = size_of::<libc::sockaddr_in6>() as socklen_t;
        let mut headers: ArrayVec<_, UDP_BATCH_DATAGRAMS> =
            (self.senders.iter_mut().zip(&mut pieces))
                .map(|(sender, piece)| header(sender, room, piece))
                .collect();
        let (first, len) = (headers.as_mut_ptr(), headers.len() as _);
        // SAFETY: each header points to an address and a slot of its own, with their true sizes.
        let received = count(unsafe {
            libc::recvmmsg(socket.as_raw_fd(), first, len, 0, std::ptr::null_mut())
        })?;
        for (header, sender) in headers[..received].iter().zip(&mut self.senders) {
            sender.len = header.msg_hdr.msg_namelen.min(room);
            sender.bytes[sender.len as usize..].fill(0);
            self.lens.push(header.msg_len as usize);
        }
        Ok(())
    }
}

/// Datagrams for one address, end to end. All but the last are `datagram_bytes` long.
pub struct Parcel<'a> {
    pub to: &'a Address,
    pub bytes: &'a [u8],
    pub datagram_bytes: usize,
}

/// The control message that has the kernel cut a parcel up, after one trip through its stack.
#[repr(C)]
struct Segmenting {
    header: cmsghdr,
    datagram_bytes: u16,
}

impl Segmenting {
    fn new(datagram_bytes: usize) -> Segmenting {
        // SAFETY: it holds only numbers.
        let mut header: cmsghdr = unsafe { zeroed() };
        (header.cmsg_level, header.cmsg_type) = (libc::SOL_UDP, libc::UDP_SEGMENT);
        header.cmsg_len = (size_of::<cmsghdr>() + size_of::<u16>()) as _;
        Segmenting { header, datagram_bytes: datagram_bytes as u16 }
    }
}

/// Whether a parcel may hold several datagrams. A kernel before 4.18 would send it as one.
pub fn can_segment(socket: &Socket) -> bool {
    let (mut size, mut len) = (0 as c_int, size_of::<c_int>() as socklen_t);
    let size = (&raw mut size).cast();
    // SAFETY: `len` is the size of what `size` points to.
    unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_UDP, libc::UDP_SEGMENT, size, &mut len) == 0
    }
}

/// Returns how many were sent. An error is that of the first.
pub fn send(socket: &Socket, parcels: &ArrayVec<Parcel, UDP_BATCH_DATAGRAMS>) -> io::Result<usize> {
    let mut parts: ArrayVec<_, UDP_BATCH_DATAGRAMS> = (parcels.iter())
        .map(|&Parcel { bytes, datagram_bytes, .. }| {
            let piece = iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
            (piece, Segmenting::new(datagram_bytes))
        })
        .collect();
    let mut headers = ArrayVec::<_, UDP_BATCH_DATAGRAMS>::new();
    for (parcel, (piece, segmenting)) in parcels.iter().zip(&mut parts) {
        let mut header = header(std::ptr::from_ref(parcel.to).cast_mut(), parcel.to.len, piece);
        if parcel.bytes.len() > parcel.datagram_bytes {
            header.msg_hdr.msg_control = std::ptr::from_mut(segmenting).cast();
            header.msg_hdr.msg_controllen = size_of::<Segmenting>() as _;
        }
        headers.push(header);
    }
    let (first, len) = (headers.as_mut_ptr(), headers.len() as _);
    // SAFETY: all that the headers point to outlives the call, which writes only to the headers.
    count(unsafe { libc::sendmmsg(socket.as_raw_fd(), first, len, libc::MSG_NOSIGNAL as _) })
}

/// Turns checksums off, without which the kernel refuses a parcel of several datagrams.
#[cfg(test)]
pub fn refuse_segments(socket: &Socket) {
    const SO_NO_CHECK: c_int = 11;
    let (on, len) = (std::ptr::from_ref(&(1 as c_int)).cast(), size_of::<c_int>() as socklen_t);
    // SAFETY: `len` is the size of what `on` points to, which is a constant.
    let status =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, SO_NO_CHECK, on, len) };
    assert_eq!(status, 0);
}
