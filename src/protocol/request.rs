//! A parsed request, borrowing from the input.

use super::admin::Admin;
use super::{binary, meta};
use crate::operation::Mode;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request<'a> {
    /// One key of a `get` line. A long line becomes many requests, so that it can run in steps.
    Get {
        key: &'a [u8],
        form: GetForm,
        is_last: bool,
    },
    Storage(Storage<'a>),
    Delete {
        key: &'a [u8],
        noreply: bool,
    },
    Count {
        key: &'a [u8],
        delta: u64,
        decrements: bool,
        noreply: bool,
    },
    Touch {
        key: &'a [u8],
        exptime: i64,
        noreply: bool,
    },
    Meta(meta::Request<'a>),
    Binary(binary::Request<'a>),
    Admin {
        command: Admin<'a>,
        noreply: bool,
    },
    Invalid {
        error: Error,
        noreply: bool,
    },
    /// Input that calls for no action, such as part of a refused value.
    Nothing,
    /// Send what is owed, and read no further.
    Close,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct GetForm {
    pub with_cas: bool,
    pub touches: bool,
    pub exptime: i64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Storage<'a> {
    pub mode: Mode,
    pub key: &'a [u8],
    /// None if it is too large, and is being discarded.
    pub value: Option<&'a [u8]>,
    pub flags: u32,
    pub exptime: i64,
    pub if_cas: Option<u64>,
    pub noreply: bool,
}

impl<'a> Request<'a> {
    #[inline(always)]
    pub fn key(&self) -> Option<&'a [u8]> {
        match *self {
            Request::Get { key, .. }
            | Request::Storage(Storage { key, .. })
            | Request::Delete { key, .. }
            | Request::Count { key, .. }
            | Request::Touch { key, .. }
            | Request::Meta(meta::Request { key, .. })
            | Request::Binary(binary::Request { key, .. }) => Some(key),
            _ => None,
        }
    }

    #[inline]
    pub fn value_len(&self) -> usize {
        match *self {
            Request::Storage(Storage { value, .. })
            | Request::Meta(meta::Request { value, .. })
            | Request::Binary(binary::Request { value, .. }) => value.map_or(0, <[u8]>::len),
            _ => 0,
        }
    }

    /// Whether it is safe to run although its end may be missing.
    pub fn only_reads(&self) -> bool {
        match self {
            Request::Get { form, .. } => !form.touches,
            Request::Meta(request) => request.only_reads(),
            Request::Admin { command, .. } => command.only_reads(),
            Request::Nothing | Request::Close => true,
            _ => false,
        }
    }
}

impl From<Error> for Request<'_> {
    fn from(error: Error) -> Self {
        Request::Invalid { error, noreply: false }
    }
}

/// Every error line of the text protocols.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    UnknownCommand,
    BadFormat,
    BadLine,
    BadChunk,
    BadExptime,
    BadDelta,
    DeleteUsage,
    MissingLineEnd,
    LineTooLong,
    NotNumeric,
    TooLarge,
    NoMemoryToStore,
    NoMemory,
    ValueHasLineEnd,
    TooManyFlags,
    DuplicateFlag,
    InvalidFlag,
    InvalidCountFlag,
    BadToken,
    BadBase64,
    BadInitial,
    BadMetaDelta,
    BadSetMode,
    BadCountMode,
    OpaqueTooLong,
    FlushNotAllowed,
    DeletePrefixNotAllowed,
    KeysNotAllowed,
    CachedumpNotAllowed,
    MetadumpNotAllowed,
    MgdumpNotAllowed,
    DetailNotAllowed,
    DetailUsage,
    BadSlabId,
    BadClass,
    ShutdownNotEnabled,
    BadShutdownMode,
    MemlimitTooSmall,
    MemlimitFailed,
    Unauthenticated,
    LoginTooLong,
    BadLoginFormat,
    LoginFailed,
    TooManyConnections,
}

impl Error {
    pub fn line(self) -> &'static str {
        match self {
            Error::UnknownCommand => "ERROR",
            Error::BadFormat => "CLIENT_ERROR bad command line format",
            Error::BadLine => "CLIENT_ERROR bad command line",
            Error::BadChunk => "CLIENT_ERROR bad data chunk",
            Error::BadExptime => "CLIENT_ERROR invalid exptime argument",
            Error::BadDelta => "CLIENT_ERROR invalid numeric delta argument",
            Error::DeleteUsage => {
                "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]"
            }
            Error::MissingLineEnd => "CLIENT_ERROR missing line end",
            Error::LineTooLong => "CLIENT_ERROR line too long",
            Error::NotNumeric => "CLIENT_ERROR cannot increment or decrement non-numeric value",
            Error::TooLarge => "SERVER_ERROR object too large for cache",
            Error::NoMemoryToStore => "SERVER_ERROR out of memory storing object",
            Error::NoMemory => "SERVER_ERROR out of memory",
            Error::ValueHasLineEnd => {
                "SERVER_ERROR value holds a line end, which this dialect cannot send"
            }
            Error::TooManyFlags => "CLIENT_ERROR options flags are too long",
            Error::DuplicateFlag => "CLIENT_ERROR duplicate flag",
            Error::InvalidFlag => "CLIENT_ERROR invalid flag",
            Error::InvalidCountFlag => "CLIENT_ERROR invalid or duplicate flag",
            Error::BadToken => "CLIENT_ERROR bad token in command line format",
            Error::BadBase64 => "CLIENT_ERROR error decoding key",
            Error::BadInitial => "CLIENT_ERROR invalid numeric initial value",
            Error::BadMetaDelta => "CLIENT_ERROR invalid numeric delta value",
            Error::BadSetMode => "CLIENT_ERROR invalid mode for ms M token",
            Error::BadCountMode => "CLIENT_ERROR invalid mode for ma M token",
            Error::OpaqueTooLong => "CLIENT_ERROR opaque token too long",
            Error::FlushNotAllowed => "CLIENT_ERROR flush_all not allowed",
            Error::DeletePrefixNotAllowed => "CLIENT_ERROR delete_prefix not allowed",
            Error::KeysNotAllowed => "CLIENT_ERROR keys not allowed",
            Error::CachedumpNotAllowed => "CLIENT_ERROR stats cachedump not allowed",
            Error::MetadumpNotAllowed => "ERROR metadump not allowed",
            Error::MgdumpNotAllowed => "ERROR key dump not allowed",
            Error::DetailNotAllowed => "CLIENT_ERROR stats detail not allowed",
            Error::DetailUsage => "CLIENT_ERROR usage: stats detail on|off|dump",
            Error::BadSlabId => "CLIENT_ERROR Illegal slab id",
            Error::BadClass => "BADCLASS invalid class id",
            Error::ShutdownNotEnabled => "SERVER_ERROR: shutdown not enabled",
            Error::BadShutdownMode => "CLIENT_ERROR invalid shutdown mode",
            Error::MemlimitTooSmall => "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m",
            Error::MemlimitFailed => "MEMLIMIT_ADJUST_FAILED out of bounds or unable to adjust",
            Error::Unauthenticated => "CLIENT_ERROR unauthenticated",
            Error::LoginTooLong => "CLIENT_ERROR auth token too long",
            Error::BadLoginFormat => "CLIENT_ERROR bad authentication token format",
            Error::LoginFailed => "CLIENT_ERROR authentication failure",
            Error::TooManyConnections => "ERROR Too many open connections",
        }
    }
}
