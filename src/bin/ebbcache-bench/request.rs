//! One operation on one key.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Get,
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Delete,
    Increment,
    Decrement,
}

/// What a key's values look like, so that they can be checked whatever is done to them.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Eq, Ord)]
pub enum Form {
    /// Only ever written whole.
    Whole,
    /// Appended or prepended to.
    Joined,
    Counter,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    pub operation: Operation,
    /// The key's number.
    pub key: u64,
    pub key_len: u8,
    pub form: Form,
    /// Of a get, what a miss would store.
    pub value_len: u32,
    pub exptime: u32,
}

pub const KEY_BYTES: std::ops::RangeInclusive<u8> = 16..=250;
pub const MOST_VALUE_BYTES: u32 = 1 << 30;
