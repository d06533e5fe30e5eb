//! The whole store as a stream of bytes, for a warm restart. docs/operations.md has the format.

use std::io::{self, BufReader, BufWriter, Read, Write};

use super::memory::item::Layout;
use super::{Attributes, Class, Item, Mark, Store};
use crate::limits::{ITEM_LIMIT_RANGE, KIB, MAX_KEY_BYTES, MAX_MEMORY_BYTES, MIB};
use crate::time::{Deadline, Now};

const MAGIC: &[u8; 8] = b"EBBSNAP\n";
const VERSION: u32 = 1;
const NO_DEADLINE: u64 = u64::MAX;
const SAVED_MARKS: [(Mark, u8); 3] = [(Mark::Fetched, 1), (Mark::Stale, 2), (Mark::Won, 4)];
/// Items are written in this many bands, the most useful first. Sorting them would take memory
/// beyond the limit.
const BANDS: usize = 16;
const BUFFER_BYTES: usize = 256 * KIB;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Loaded {
    pub items: u64,
    pub expired: u64,
    /// For lack of memory, or being over the item limit.
    pub left_out: u64,
}

/// Sums the bytes that pass through it.
struct Summed<T> {
    inner: T,
    sum: crc32fast::Hasher,
}

impl<W: Write> Write for Summed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes)?;
        self.sum.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<R: Read> Read for Summed<R> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let read = self.inner.read(bytes)?;
        self.sum.update(&bytes[..read]);
        Ok(read)
    }
}

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}

fn take<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes)?;
    Ok(bytes)
}

/// The fixed-size part of a saved item, after its key's length.
struct Record {
    marks: u8,
    reads: u8,
    flags: u32,
    value_len: u32,
    idle_secs: u32,
    remaining_ms: u64,
    cas: u64,
}

impl Record {
    const BYTES: usize = 30;

    fn write(item: &Item, now: Now, out: &mut impl Write) -> io::Result<()> {
        let marks =
            SAVED_MARKS.iter().filter(|(mark, _)| item.has(*mark)).map(|(_, bit)| bit).sum();
        out.write_all(&[item.key().len() as u8, marks, item.reads()])?;
        out.write_all(&item.flags().to_le_bytes())?;
        out.write_all(&(item.value().len() as u32).to_le_bytes())?;
        out.write_all(&(item.idle_secs(now) as u32).to_le_bytes())?;
        out.write_all(&item.deadline().remaining_ms(now).unwrap_or(NO_DEADLINE).to_le_bytes())?;
        out.write_all(&item.cas().to_le_bytes())?;
        out.write_all(item.key())?;
        item.value().try_for_each(|piece| out.write_all(piece))
    }

    fn read(input: &mut impl Read) -> io::Result<Record> {
        let fields = &mut &take::<{ Record::BYTES }>(input)?[..];
        let [marks, reads] = take(fields)?;
        Ok(Record {
            marks,
            reads,
            flags: u32::from_le_bytes(take(fields)?),
            value_len: u32::from_le_bytes(take(fields)?),
            idle_secs: u32::from_le_bytes(take(fields)?),
            remaining_ms: u64::from_le_bytes(take(fields)?),
            cas: u64::from_le_bytes(take(fields)?),
        })
    }
}

impl Store {
    /// Returns the number of items written.
    pub fn save(&self, file: impl Write) -> io::Result<u64> {
        let summed = Summed { inner: file, sum: crc32fast::Hasher::new() };
        let mut out = BufWriter::with_capacity(BUFFER_BYTES, summed);
        out.write_all(MAGIC)?;
        out.write_all(&VERSION.to_le_bytes())?;
        let flush_in_ms = self.flush_at.remaining_ms(self.now).unwrap_or(NO_DEADLINE);
        for field in [self.now.unix_ms, self.last_cas, flush_in_ms] {
            out.write_all(&field.to_le_bytes())?;
        }
        let ranking = self.policy.ranking(&self.census, false);
        let sample = self.live_items().step_by(self.census.items / 1024 + 1);
        let mut ranks: Vec<f32> = sample.map(|item| ranking.uselessness(&item)).collect();
        ranks.sort_unstable_by(f32::total_cmp);
        let inner_edges = ranks.iter().copied().step_by(ranks.len() / BANDS + 1);
        let mut edges: Vec<f32> = [-1.0].into_iter().chain(inner_edges).chain([f32::MAX]).collect();
        edges.dedup();
        let mut saved = 0;
        for band in edges.windows(2) {
            for item in self.live_items() {
                let rank = ranking.uselessness(&item);
                if band[0] < rank && rank <= band[1] {
                    Record::write(&item, self.now, &mut out)?;
                    saved += 1;
                }
            }
        }
        out.write_all(&[0])?;
        let Summed { mut inner, sum } = out.into_inner()?;
        inner.write_all(&sum.finalize().to_le_bytes())?;
        Ok(saved)
    }

    /// Fills an empty store. The checksum comes last, so after an error the store must be dropped.
    pub fn load(&mut self, file: impl Read) -> io::Result<Loaded> {
        let inner = BufReader::with_capacity(BUFFER_BYTES, file);
        let mut input = Summed { inner, sum: crc32fast::Hasher::new() };
        match take(&mut input) {
            Ok(magic) if magic == *MAGIC => {}
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
            _ => return Err(invalid("it is not an ebbcache snapshot")),
        }
        let usual = self.settings.clone();
        // Without eviction nothing may be lost, but another hash seed can make the index larger.
        if !usual.evicts {
            self.settings.memory_bytes = MAX_MEMORY_BYTES.min(usual.memory_bytes + 2 * MIB);
            self.memory.grow_to(self.settings.memory_bytes)?;
        }
        // What comes first is worth most, so nothing is evicted for what comes later.
        self.settings.evicts = false;
        let loaded = self.load_after_magic(&mut input);
        self.settings = usual;
        self.reset_events();
        loaded.map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => invalid("it is damaged: it ends too soon"),
            _ => error,
        })
    }

    fn load_after_magic(&mut self, input: &mut Summed<impl Read>) -> io::Result<Loaded> {
        let version = u32::from_le_bytes(take(input)?);
        if version != VERSION {
            return Err(invalid(format!(
                "it has format version {version}, from a newer ebbcache; this one reads {VERSION}"
            )));
        }
        let down_ms = self.now.unix_ms.saturating_sub(u64::from_le_bytes(take(input)?));
        // No honest counter comes near this bound, and one below it cannot overflow.
        self.last_cas = u64::from_le_bytes(take(input)?).min(u64::MAX / 2);
        let now = self.now;
        let deadline = |remaining_ms: u64| match remaining_ms {
            NO_DEADLINE => Deadline::NEVER,
            _ => now.after_ms(remaining_ms.saturating_sub(down_ms)),
        };
        let flush_at = deadline(u64::from_le_bytes(take(input)?));
        let (mut loaded, mut bytes) = (Loaded::default(), Vec::new());
        while let [key_len @ 1..=u8::MAX] = take(input)? {
            let record = Record::read(input)?;
            let (key_len, value_len) = (usize::from(key_len), record.value_len as usize);
            if key_len > MAX_KEY_BYTES || value_len > *ITEM_LIMIT_RANGE.end() {
                return Err(invalid("it is damaged: an item has an impossible size"));
            }
            let deadline = deadline(record.remaining_ms);
            let has_expired = deadline.min(flush_at).has_passed(now);
            let is_allowed = value_len <= self.max_value_bytes(key_len, record.flags);
            if has_expired
                || !is_allowed
                || !self.has_room(&Layout::new(key_len, value_len, record.flags))
            {
                io::copy(&mut input.take((key_len + value_len) as u64), &mut io::sink())?;
                *if has_expired { &mut loaded.expired } else { &mut loaded.left_out } += 1;
                continue;
            }
            bytes.resize(key_len + value_len, 0);
            input.read_exact(&mut bytes)?;
            self.restore(bytes.split_at(key_len), &record, deadline, down_ms / 1000);
            loaded.items += 1;
        }
        let sum = input.sum.clone().finalize();
        if u32::from_le_bytes(take(input)?) != sum || input.read(&mut [0])? != 0 {
            return Err(invalid("it is damaged: its checksum is wrong"));
        }
        self.flush(flush_at);
        Ok(loaded)
    }

    fn restore(
        &mut self,
        (key, value): (&[u8], &[u8]),
        record: &Record,
        deadline: Deadline,
        down_secs: u64,
    ) {
        let key = self.key(key);
        let cas = if self.settings.uses_cas { record.cas } else { 0 };
        // An item saved under -C has no CAS, and zero would never match.
        let cas = self.next_cas(Some(cas).filter(|&cas| cas != 0));
        let attributes = Attributes { flags: record.flags, deadline, cas };
        let Ok(handle) = self.put(key, value, attributes, self.locate(key)) else { return };
        self.census.subtract(&self.memory.item(handle));
        let accessed = self.now.uptime_secs().wrapping_sub(u64::from(record.idle_secs) + down_secs);
        let mut header = self.memory.header_mut(handle);
        header.set_use(record.reads, self.policy.epoch(), accessed);
        for (mark, bit) in SAVED_MARKS {
            header.set_mark(mark, record.marks & bit != 0);
        }
        let item = self.memory.item(handle);
        self.census.add(item.class(), item.size_bytes(), item.reads());
    }

    fn live_items(&self) -> impl Iterator<Item = Item<'_>> {
        let pages = Class::for_items().flat_map(|class| self.memory.pages_in(class));
        let items =
            pages.flat_map(|&page| self.memory.taken_in(page)).map(|handle| self.item(handle));
        items.filter(|item| !item.deadline().has_passed(self.now))
    }
}
