//! The bytes of a snapshot.

use std::fmt;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::limits::{ITEM_LIMIT_RANGE, KIB, MAX_KEY_BYTES};

pub const MAGIC: &[u8; 8] = b"EBBSNAP\n";
pub const VERSION: u32 = 1;
pub const NO_DEADLINE: u64 = u64::MAX;
/// Stands where the next item's key length would.
pub const END_OF_ITEMS: u8 = 0;
pub const CHECKSUM_BYTES: usize = 4;

#[derive(Debug)]
pub enum LoadError {
    Foreign,
    Damaged(&'static str),
    Newer { version: u32 },
    Io(io::Error),
}

impl fmt::Display for LoadError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            LoadError::Foreign => write!(out, "it is not an ebbcache snapshot"),
            LoadError::Damaged(sign) => write!(out, "it is damaged: {sign}"),
            LoadError::Newer { version } => write!(
                out,
                "it has format version {version}, from a newer ebbcache; this one reads {VERSION}"
            ),
            LoadError::Io(error) => error.fmt(out),
        }
    }
}

pub const WRONG_CHECKSUM: LoadError = LoadError::Damaged("its checksum is wrong");

fn has_our_format(file: &File) -> bool {
    let mut start = [0; MAGIC.len() + 4];
    file.read_exact_at(&mut start, 0).is_ok()
        && start.strip_prefix(MAGIC) == Some(&VERSION.to_le_bytes())
}

/// Spares the load of most files that were cut short. The checksum finds the others.
pub fn check_ending(file: &File) -> Result<(), LoadError> {
    let mut ending = [0; 1 + CHECKSUM_BYTES];
    let len = file.metadata().map_err(LoadError::Io)?.len();
    let is_cut = has_our_format(file)
        && file.read_exact_at(&mut ending, len.saturating_sub(1 + CHECKSUM_BYTES as u64)).is_ok()
        && ending[0] != END_OF_ITEMS;
    if is_cut { Err(LoadError::Damaged("it does not end as a snapshot does")) } else { Ok(()) }
}

/// Reads the whole file, for a load that cannot be undone. False if it has another format.
pub fn check_sum(file: &File, progress: &mut dyn FnMut()) -> Result<bool, LoadError> {
    if !has_our_format(file) {
        return Ok(false);
    }
    let (mut sum, mut buffer) = (crc32fast::Hasher::new(), vec![0; 256 * KIB]);
    let end = file.metadata().map_err(LoadError::Io)?.len().saturating_sub(CHECKSUM_BYTES as u64);
    for offset in (0..end).step_by(buffer.len()) {
        progress();
        buffer.truncate((end - offset) as usize);
        file.read_exact_at(&mut buffer, offset).map_err(LoadError::Io)?;
        sum.update(&buffer);
    }
    let mut stated = [0; CHECKSUM_BYTES];
    file.read_exact_at(&mut stated, end).map_err(LoadError::Io)?;
    if stated == sum.finalize().to_le_bytes() { Ok(true) } else { Err(WRONG_CHECKSUM) }
}

#[inline(always)]
fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes[at..at + N].try_into().expect("the length is fixed")
}

/// What follows the magic and the version.
pub struct Preamble {
    pub unix_ms: u64,
    pub last_cas: u64,
    pub flush_in_ms: u64,
}

impl Preamble {
    pub const BYTES: usize = 24;

    /// Its bytes, after those of the magic and the version.
    pub fn encode(&self) -> Vec<u8> {
        let fields = [self.unix_ms, self.last_cas, self.flush_in_ms].map(u64::to_le_bytes);
        [MAGIC, &VERSION.to_le_bytes()[..], fields.as_flattened()].concat()
    }

    pub fn decode(bytes: &[u8; Preamble::BYTES]) -> Preamble {
        let [unix_ms, last_cas, flush_in_ms] =
            [0, 8, 16].map(|at| u64::from_le_bytes(field(bytes, at)));
        Preamble { unix_ms, last_cas, flush_in_ms }
    }
}

/// What precedes an item's key and value.
#[derive(Clone, Copy)]
pub struct Record {
    pub key_len: u8,
    pub marks: u8,
    pub reads: u8,
    pub flags: u32,
    pub value_len: u32,
    pub idle_secs: u32,
    pub remaining_ms: u64,
    pub cas: u64,
}

impl Record {
    pub const BYTES: usize = 31;

    /// Its length with the key and the value.
    #[inline]
    pub fn whole_bytes(&self) -> usize {
        Record::BYTES + usize::from(self.key_len) + self.value_len as usize
    }

    #[inline]
    pub fn encode(&self) -> [u8; Record::BYTES] {
        let mut bytes = [0; Record::BYTES];
        bytes[..3].copy_from_slice(&[self.key_len, self.marks, self.reads]);
        bytes[3..7].copy_from_slice(&self.flags.to_le_bytes());
        bytes[7..11].copy_from_slice(&self.value_len.to_le_bytes());
        bytes[11..15].copy_from_slice(&self.idle_secs.to_le_bytes());
        bytes[15..23].copy_from_slice(&self.remaining_ms.to_le_bytes());
        bytes[23..].copy_from_slice(&self.cas.to_le_bytes());
        bytes
    }

    /// None if no item can be of that size, as at the end of the items.
    #[inline]
    pub fn decode(bytes: &[u8; Record::BYTES]) -> Option<Record> {
        let record = Record {
            key_len: bytes[0],
            marks: bytes[1],
            reads: bytes[2],
            flags: u32::from_le_bytes(field(bytes, 3)),
            value_len: u32::from_le_bytes(field(bytes, 7)),
            idle_secs: u32::from_le_bytes(field(bytes, 11)),
            remaining_ms: u64::from_le_bytes(field(bytes, 15)),
            cas: u64::from_le_bytes(field(bytes, 23)),
        };
        let is_possible = (1..=MAX_KEY_BYTES).contains(&record.key_len.into())
            && record.value_len as usize <= *ITEM_LIMIT_RANGE.end();
        is_possible.then_some(record)
    }
}
