//! Writes a store's items, first those that eviction would take last.
//!
//! Sorting them would take memory beyond the limit, so they are dealt into bands by their rank.
//! One pass measures the bands, and a second writes each at its own place in the file. That one
//! gives memory back as it goes, since the file may take memory too.

use std::io;

use super::format::{END_OF_ITEMS, NO_DEADLINE, Preamble, Record};
use crate::limits::KIB;
use crate::store::eviction::Rank;
use crate::store::{Handle, Store};

const BANDS: usize = 16;
/// Each band's buffer. Writes end at multiples of it, which the page cache takes fastest.
const BUFFER_BYTES: usize = 128 * KIB;
/// The bands' edges come from about this many pages, and four times as many of their items.
const SAMPLED_PAGES: usize = 1024;
const PAGES_PER_PROGRESS: usize = 256;
/// Items are written and then freed in steps that stay in the CPU's cache.
const STEP_BYTES: usize = 512 * KIB;

/// Where a snapshot goes. Its first bytes are written first, and the others in any order.
pub trait Destination {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Called at least every few megabytes.
    fn note_progress(&mut self) {}
}

#[cfg(any(test, fuzzing))]
impl Destination for Vec<u8> {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let range = offset as usize..offset as usize + bytes.len();
        self.resize(self.len().max(range.end), 0);
        self[range].copy_from_slice(bytes);
        Ok(())
    }
}

/// The rank from which an item goes past each band. So however many share a rank, those that rank
/// lower come first.
struct Edges([Rank; BANDS]);

impl Edges {
    #[inline(always)]
    fn band_of(&self, rank: Rank) -> usize {
        self.0.iter().map(|&edge| u32::from(rank >= edge)).sum::<u32>() as usize
    }
}

struct Band {
    /// Where the buffer's bytes belong.
    offset: u64,
    buffer: Vec<u8>,
    room: usize,
    sum: crc32fast::Hasher,
}

impl Band {
    fn at(offset: u64) -> Band {
        let room = BUFFER_BYTES - offset as usize % BUFFER_BYTES;
        Band { offset, buffer: Vec::with_capacity(BUFFER_BYTES), room, sum: Default::default() }
    }

    #[inline(always)]
    fn push(&mut self, mut bytes: &[u8], out: &mut impl Destination) -> io::Result<()> {
        if bytes.len() > self.room {
            bytes = self.write_most_of(bytes, out)?;
        }
        self.buffer.extend_from_slice(bytes);
        self.room -= bytes.len();
        Ok(())
    }

    #[cold]
    fn write_most_of<'a>(
        &mut self,
        mut bytes: &'a [u8],
        out: &mut impl Destination,
    ) -> io::Result<&'a [u8]> {
        while let Some((first, rest)) = bytes.split_at_checked(self.room) {
            self.buffer.extend_from_slice(first);
            self.write(out)?;
            bytes = rest;
        }
        Ok(bytes)
    }

    fn write(&mut self, out: &mut impl Destination) -> io::Result<()> {
        self.sum.update(&self.buffer);
        out.write_at(self.offset, &self.buffer)?;
        self.offset += self.buffer.len() as u64;
        self.buffer.clear();
        self.room = BUFFER_BYTES;
        Ok(())
    }
}

impl Store {
    /// Returns the number of items written.
    pub fn save(mut self, out: &mut impl Destination) -> io::Result<u64> {
        let flush_in_ms = self.flush_at.remaining_ms(self.now).unwrap_or(NO_DEADLINE);
        let preamble =
            Preamble { unix_ms: self.now.unix_ms, last_cas: self.last_cas, flush_in_ms }.encode();
        out.write_at(0, &preamble)?;

        self.drop_index();
        let edges = self.edges();
        let (mut end, mut saved) = (preamble.len() as u64, 0);
        let mut bands = self.band_sizes(&edges, out).map(|bytes| {
            end += bytes;
            Band::at(end - bytes)
        });
        let (mut step, mut owed_bytes) = (Vec::new(), 0);
        loop {
            let (items, bytes) = self.write_a_step(&mut step, (&edges, &mut bands), out)?;
            if step.is_empty() {
                break;
            }
            saved += items;
            owed_bytes = self.give_back(step.drain(..), owed_bytes + bytes);
        }

        let mut sum = crc32fast::Hasher::new();
        sum.update(&preamble);
        for band in &mut bands {
            band.write(out)?;
            sum.combine(&band.sum);
        }
        sum.update(&[END_OF_ITEMS]);
        out.write_at(end, &[&[END_OF_ITEMS][..], &sum.finalize().to_le_bytes()].concat())?;
        Ok(saved)
    }

    /// Adds the items that it has passed to `step`. Returns how many it wrote, and their bytes.
    fn write_a_step(
        &self,
        step: &mut Vec<Handle>,
        (edges, bands): (&Edges, &mut [Band; BANDS]),
        out: &mut impl Destination,
    ) -> io::Result<(u64, usize)> {
        let (rank, mut items, mut bytes) = (self.ranks(), 0, 0);
        for (handle, item) in self.items_to_drain() {
            step.push(handle);
            if let Some(item) = item {
                let band = &mut bands[edges.band_of(rank(&item))];
                let record = self.record_of(&item);
                band.push(&record.encode(), out)?;
                band.push(item.key(), out)?;
                match item.value().as_slice() {
                    Some(whole) => band.push(whole, out)?,
                    None => item.value().try_for_each(|piece| band.push(piece, out))?,
                }
                (items, bytes) = (items + 1, bytes + record.whole_bytes());
            }
            if bytes >= STEP_BYTES || step.len() * Record::BYTES >= STEP_BYTES {
                break;
            }
        }
        out.note_progress();
        Ok((items, bytes))
    }

    /// The first bands are the narrowest, so that a much smaller cache also gets the best items.
    fn edges(&self) -> Edges {
        let rank = self.ranks();
        let page_step = self.pages_of_items().count() / SAMPLED_PAGES + 1;
        let item_step = self.census.items / page_step / (4 * SAMPLED_PAGES) + 1;
        let sample = self.pages_of_items().step_by(page_step).flatten().step_by(item_step);
        let mut ranks: Vec<Rank> = sample.map(|item| rank(&item)).collect();
        ranks.sort_unstable();
        Edges(std::array::from_fn(|band| {
            let position = ranks.len() * (band + 1).pow(2) / BANDS.pow(2);
            ranks.get(position).copied().unwrap_or(Rank::EXPIRED)
        }))
    }

    fn band_sizes(&self, edges: &Edges, out: &mut impl Destination) -> [u64; BANDS] {
        let (rank, mut sizes) = (self.ranks(), [0; BANDS]);
        for (number, page) in self.pages_of_items().enumerate() {
            for item in page {
                let bytes = Record::BYTES + item.key().len() + item.value().len();
                sizes[edges.band_of(rank(&item))] += bytes as u64;
            }
            if number % PAGES_PER_PROGRESS == 0 {
                out.note_progress();
            }
        }
        sizes
    }
}
