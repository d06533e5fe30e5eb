//! What the store, the wire formats and the client all need to say about an operation.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

/// Why an operation changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The mode's condition does not hold.
    NotStored,
    /// The item's CAS is another.
    Exists,
    NotFound,
    NotNumeric,
    TooLarge,
    OutOfMemory,
}

/// As memcached reads one: the first word, which may have a plus sign.
pub fn parse_counter(value: &[u8]) -> Option<u64> {
    let word =
        value.trim_ascii_start().split(|byte| byte.is_ascii_whitespace() || *byte == 0).next()?;
    std::str::from_utf8(word).ok()?.parse().ok()
}
