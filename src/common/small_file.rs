//! Files that are read whole. A slip may name a huge one, or a device without an end.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use crate::limits::MIB;

/// Settings take a few kilobytes, and the most users with the longest passwords fit even in UTF-16.
pub const MAX_TEXT_BYTES: usize = MIB;

pub fn read(path: impl AsRef<Path>, most_bytes: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(most_bytes as u64 + 1).read_to_end(&mut bytes)? > most_bytes {
        let problem = format!("it is too large, at over {} MiB", most_bytes / MIB);
        return Err(io::Error::new(ErrorKind::FileTooLarge, problem));
    }
    Ok(bytes)
}
