//! A connection's input: how much to read, to where, and what is kept between turns.

use std::io::IoSliceMut;

use arrayvec::ArrayVec;

use super::buffer::Buffer;
use super::link::Link;
use crate::common::probe::scale;
use crate::common::time::Now;
use crate::limits::{BULK_BYTES, FIRST_READ_BYTES, READ_BYTES, READ_PIECES};
use crate::server::net::transport::Transport;
use crate::service::{Service, Session};

/// For up to this much, room that may stay empty costs less than asking what has arrived.
const ASKLESS_READ_BYTES: usize = 4 * READ_BYTES;

#[derive(Default)]
pub struct Inbox {
    pub held: Buffer,
    /// Its last value was large. What a plain read takes of the next one has to be copied.
    expects_a_large_value: bool,
}

impl Inbox {
    /// Puts what is held and up to `most` new bytes into `space`, and returns their length.
    #[inline]
    pub fn read(
        &mut self,
        link: &mut Link<impl Transport>,
        space: &mut [u8],
        most: usize,
    ) -> usize {
        let held = self.held.data().len();
        if held > 0 {
            space[..held].copy_from_slice(self.held.data());
        }
        let room = most.min(if self.expects_a_large_value { FIRST_READ_BYTES } else { READ_BYTES });
        let room = room.min(scale().read_bytes);
        let len = link.read(&mut [IoSliceMut::new(&mut space[held..held + room])]);
        self.expects_a_large_value &= len < room;
        held + len
    }

    /// Reads into the store, and returns how much of what follows went to the start of `space`.
    pub fn read_value(
        &mut self,
        link: &mut Link<impl Transport>,
        space: &mut [u8],
        session: &mut Session,
        service: &mut Service,
        now: Now,
    ) -> usize {
        let left = session.left_to_upload();
        let most = match left {
            ..=ASKLESS_READ_BYTES => left,
            // One byte more than is there, so that a short read shows that the socket is dry.
            _ => BULK_BYTES.min(link.arrived_bytes() + 1),
        };
        let spaces = service.upload_spaces(session, most, now);
        let room: usize = spaces.iter().map(|space| space.len()).sum();
        // With no room, the bytes are kept until there is some, or for the parser to skip.
        let after = (room == left || room == 0).then_some(&mut space[..FIRST_READ_BYTES]);
        let spaces = spaces.into_iter().chain(after).map(IoSliceMut::new);
        let len = link.read(&mut spaces.collect::<ArrayVec<_, { READ_PIECES + 1 }>>());
        service.note_uploaded(session, len.min(room));
        self.expects_a_large_value |= left > READ_BYTES / 2;
        len.saturating_sub(room)
    }
}
