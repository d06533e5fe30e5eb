//! A parsed request, borrowing from the input.

use super::admin::Admin;
use super::error::Error;
use super::{binary, meta};
use crate::common::operation::Mode;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request<'a> {
    /// One key of a `get` line. A long line becomes many requests, so that it can run in steps.
    Get {
        key: &'a [u8],
        form: GetForm,
        is_last: bool,
    },
    Storage(Storage<'a>),
    /// The part of a request before a large value. The caller takes the value's start out of the
    /// input, and gives the rest of the request to [`Parser::parse_rest`](super::Parser).
    LargeValue {
        head: &'a [u8],
        /// None if a line end ends it.
        len: Option<usize>,
    },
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

    /// False for the steps into which one of the client's requests is cut, but for one of them.
    #[inline(always)]
    pub fn counts_as_one(&self) -> bool {
        !matches!(self, Request::Nothing | Request::Get { is_last: false, .. })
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
