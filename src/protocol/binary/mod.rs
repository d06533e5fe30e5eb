//! The binary protocol's packets.

mod framing;

use crate::common::operation::Mode;

pub const REQUEST_MAGIC: u8 = 0x80;
pub const RESPONSE_MAGIC: u8 = 0x81;
pub const HEADER_BYTES: usize = 24;
/// As a counter's exptime: do not create it.
pub const DO_NOT_SEED: u32 = u32::MAX;

/// The opcodes. Those ending in `Q` are quiet: they hide the usual outcome.
pub mod opcode {
    pub const GET: u8 = 0x00;
    pub const SET: u8 = 0x01;
    pub const ADD: u8 = 0x02;
    pub const REPLACE: u8 = 0x03;
    pub const DELETE: u8 = 0x04;
    pub const INCREMENT: u8 = 0x05;
    pub const DECREMENT: u8 = 0x06;
    pub const QUIT: u8 = 0x07;
    pub const FLUSH: u8 = 0x08;
    pub const GETQ: u8 = 0x09;
    pub const NOOP: u8 = 0x0a;
    pub const VERSION: u8 = 0x0b;
    pub const GETK: u8 = 0x0c;
    pub const GETKQ: u8 = 0x0d;
    pub const APPEND: u8 = 0x0e;
    pub const PREPEND: u8 = 0x0f;
    pub const STAT: u8 = 0x10;
    pub const SETQ: u8 = 0x11;
    pub const ADDQ: u8 = 0x12;
    pub const REPLACEQ: u8 = 0x13;
    pub const DELETEQ: u8 = 0x14;
    pub const INCREMENTQ: u8 = 0x15;
    pub const DECREMENTQ: u8 = 0x16;
    pub const QUITQ: u8 = 0x17;
    pub const FLUSHQ: u8 = 0x18;
    pub const APPENDQ: u8 = 0x19;
    pub const PREPENDQ: u8 = 0x1a;
    pub const TOUCH: u8 = 0x1c;
    pub const GAT: u8 = 0x1d;
    pub const GATQ: u8 = 0x1e;
    pub const SASL_LIST: u8 = 0x20;
    pub const SASL_AUTH: u8 = 0x21;
    pub const SASL_STEP: u8 = 0x22;
    pub const GATK: u8 = 0x23;
    pub const GATKQ: u8 = 0x24;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Ok = 0x00,
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    Invalid = 0x04,
    NotStored = 0x05,
    NotNumeric = 0x06,
    AuthFailed = 0x20,
    UnknownCommand = 0x81,
    OutOfMemory = 0x82,
}

impl Status {
    #[cfg(feature = "client")]
    pub fn from_code(code: u16) -> Option<Status> {
        use Status::*;
        let all = [
            Ok,
            NotFound,
            Exists,
            TooLarge,
            Invalid,
            NotStored,
            NotNumeric,
            AuthFailed,
            UnknownCommand,
            OutOfMemory,
        ];
        all.into_iter().find(|&status| status as u16 == code)
    }

    pub fn message(self) -> &'static str {
        match self {
            Status::Ok => "",
            Status::NotFound => "Not found",
            Status::Exists => "Data exists for key.",
            Status::TooLarge => "Too large.",
            Status::Invalid => "Invalid arguments",
            Status::NotStored => "Not stored.",
            Status::NotNumeric => "Non-numeric server-side value for incr or decr",
            Status::AuthFailed => "Auth failure.",
            Status::UnknownCommand => "Unknown command",
            Status::OutOfMemory => "Out of memory allocating item",
        }
    }
}

/// The start of a packet in either direction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Header {
    pub magic: u8,
    pub opcode: u8,
    pub key_len: u16,
    pub extras_len: u8,
    pub status: u16,
    /// Extras, key and value.
    pub body_len: u32,
    pub opaque: u32,
    pub cas: u64,
}

/// The first `N` bytes from `offset`, for a number's `from_be_bytes`.
#[inline]
fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

impl Header {
    #[inline]
    pub fn read(bytes: &[u8; HEADER_BYTES]) -> Header {
        Header {
            magic: bytes[0],
            opcode: bytes[1],
            key_len: u16::from_be_bytes(field(bytes, 2)),
            extras_len: bytes[4],
            status: u16::from_be_bytes(field(bytes, 6)),
            body_len: u32::from_be_bytes(field(bytes, 8)),
            opaque: u32::from_be_bytes(field(bytes, 12)),
            cas: u64::from_be_bytes(field(bytes, 16)),
        }
    }

    /// Appends a packet up to its value, with the lengths filled in.
    #[inline]
    pub fn push(self, out: &mut Vec<u8>, extras: &[u8], key: &[u8], value_len: usize) {
        let mut bytes = [0; HEADER_BYTES];
        bytes[..2].copy_from_slice(&[self.magic, self.opcode]);
        bytes[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
        bytes[4] = extras.len() as u8;
        bytes[6..8].copy_from_slice(&self.status.to_be_bytes());
        bytes[8..12]
            .copy_from_slice(&((extras.len() + key.len() + value_len) as u32).to_be_bytes());
        bytes[12..16].copy_from_slice(&self.opaque.to_be_bytes());
        bytes[16..].copy_from_slice(&self.cas.to_be_bytes());
        out.extend_from_slice(&bytes);
        out.extend_from_slice(extras);
        if !key.is_empty() {
            out.extend_from_slice(key);
        }
    }

    /// None if the lengths contradict each other.
    #[inline]
    pub fn value_len(&self) -> Option<usize> {
        (self.body_len as usize)
            .checked_sub(usize::from(self.key_len) + usize::from(self.extras_len))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Command {
    Get { with_key: bool },
    GetAndTouch { with_key: bool },
    Touch,
    Store(Mode),
    Delete,
    Count { decrements: bool },
    Flush,
    Stat,
    Noop,
    Version,
    Quit,
    ListMechanisms,
    Login,
    Refuse(Status),
}

/// Whom a response answers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sender {
    pub opcode: u8,
    pub opaque: u32,
}

impl Sender {
    #[inline]
    pub fn header(self, status: Status, cas: u64) -> Header {
        let Sender { opcode, opaque } = self;
        Header {
            magic: RESPONSE_MAGIC,
            opcode,
            status: status as u16,
            opaque,
            cas,
            ..Header::default()
        }
    }

    #[inline]
    pub fn push_ok(self, out: &mut Vec<u8>, cas: u64, key: &[u8], value: &[u8]) {
        self.header(Status::Ok, cas).push(out, b"", key, value.len());
        out.extend_from_slice(value);
    }

    pub fn push_error(self, out: &mut Vec<u8>, status: Status) {
        self.header(status, 0).push(out, b"", b"", status.message().len());
        out.extend_from_slice(status.message().as_bytes());
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request<'a> {
    pub command: Command,
    pub quiet: bool,
    pub sender: Sender,
    pub cas: u64,
    pub(super) extras: &'a [u8],
    pub key: &'a [u8],
    /// None if it is too large, and is being discarded.
    pub value: Option<&'a [u8]>,
}

impl Request<'_> {
    pub fn if_cas(&self) -> Option<u64> {
        Some(self.cas).filter(|&cas| cas != 0)
    }

    /// The last of the extras in every command that has one, and otherwise zero.
    pub fn exptime(&self) -> u32 {
        self.extras.last_chunk().map_or(0, |bytes| u32::from_be_bytes(*bytes))
    }

    pub fn flags(&self) -> u32 {
        u32::from_be_bytes(field(self.extras, 0))
    }

    pub fn delta_and_initial(&self) -> (u64, u64) {
        (u64::from_be_bytes(field(self.extras, 0)), u64::from_be_bytes(field(self.extras, 8)))
    }
}
