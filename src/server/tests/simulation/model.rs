//! A plain cache. It drops a key only when the store reports an eviction that the promises allow.

use std::collections::{BTreeMap, BTreeSet};

use super::requests::{Command, Form, Outcome, Request};
use crate::common::operation::{Mode, Refusal, parse_counter};
use crate::common::time::TICK_MS;
use crate::limits::{ITEM_LIMIT_OVERHEAD_BYTES, MIB};
use crate::store::{Mark, Store};

/// An item's header, and the most that flags and a chain add to it.
const HEADER_BYTES: (usize, usize) = (20, 16);
/// A larger item is never a counter.
const SLOT_BYTES: usize = 2048;
/// The most that a slot's rounding and the index add to an item.
const MOST_OVERHEAD_BYTES: usize = 540;

#[derive(Clone, Default)]
struct Item {
    value: Vec<u8>,
    flags: u32,
    cas: u64,
    expires_ms: Option<u64>,
    is_stale: bool,
    is_won: bool,
    /// The cache's growth up to its last use.
    used_at: u64,
}

impl Item {
    /// A meta get wins the right to refill an item that it has created, or that is stale.
    fn hit(&mut self, form: Form, is_new: bool) -> Outcome<'_> {
        let wins = form == Form::Meta && !self.is_won && (is_new || self.is_stale);
        let marks = [(self.is_won, " Z"), (self.is_stale, " X"), (wins, " W")];
        let marks = marks.into_iter().filter_map(|(is_so, mark)| is_so.then_some(mark)).collect();
        self.is_won |= wins;
        Outcome::Hit { value: &self.value, flags: self.flags, cas: self.cas, marks }
    }

    fn assert_is_like(&self, stored: &crate::store::Item, key: &str) {
        assert_eq!(
            (stored.cas(), stored.flags(), stored.has(Mark::Stale), stored.has(Mark::Won)),
            (self.cas, self.flags, self.is_stale, self.is_won),
            "{key} has changed on its way to another server"
        );
    }

    /// The most memory that it can take, with chunks that joins have left partly empty.
    fn most_bytes(&self, key: &str) -> usize {
        let bytes = key.len() + self.value.len() + MOST_OVERHEAD_BYTES;
        if bytes > SLOT_BYTES { bytes + bytes / 3 + 3 * SLOT_BYTES } else { bytes }
    }
}

/// What the store said while it ran a request.
#[derive(Default)]
pub struct Report {
    pub has_no_room: bool,
    pub was_given_up: bool,
    pub last_cas: u64,
    pub stored_bytes: u64,
}

/// A listing that is under way.
pub struct Listing {
    prefix: String,
    pub lasting: BTreeSet<String>,
    pub ever_there: BTreeSet<String>,
}

#[derive(Default)]
pub struct Model {
    items: BTreeMap<String, Item>,
    pub listings: slab::Slab<Listing>,
    pub item_limit_bytes: usize,
    /// The least and the most that `-m` has been.
    pub limit_bytes: (usize, usize),
    /// A prefix, and its share of `-m`.
    pub reserve: Option<(String, f64)>,
    /// Two stores have the items, and each has a clock of its own for their ages.
    pub is_moving: bool,
    now_ms: u64,
    flush_ms: Option<u64>,
    last_cas: u64,
    stored_bytes: u64,
}

impl Model {
    pub fn cas_of(&self, key: &str) -> Option<u64> {
        self.items.get(key).map(|item| item.cas)
    }

    pub fn keys(&self) -> impl Iterator<Item = &String> {
        self.items.keys()
    }

    /// Returns the new time. It skips the tick before a deadline, in which either answer is right.
    pub fn wait_ms(&mut self, ms: u64) -> u64 {
        let deadlines = self.items.values().filter_map(|item| item.expires_ms).chain(self.flush_ms);
        let deadlines: BTreeSet<u64> = deadlines.collect();
        let skip =
            |now_ms: u64, at: u64| if at <= now_ms + TICK_MS { now_ms.max(at) } else { now_ms };
        self.now_ms = deadlines.into_iter().fold(self.now_ms + ms, skip);
        self.expire(self.now_ms);
        self.now_ms
    }

    /// Returns whether there was any.
    pub fn drop_all_with_a_deadline(&mut self) -> bool {
        let items = self.items.len();
        self.expire(u64::MAX);
        self.items.len() < items
    }

    /// Follows a restart, which may leave out so many items, but none that is reserved. The others
    /// are as they were, and the store's clock starts anew.
    pub fn restart(&mut self, store: &Store, left_out: u64) {
        let found = |key: &str| store.peek(store.key(key.as_bytes()));
        self.check_ages(store);
        let limit_bytes = store.settings().memory_bytes;
        self.limit_bytes = (limit_bytes, limit_bytes);
        let gone: Vec<_> = self.keys().filter(|key| found(key).is_none()).cloned().collect();
        assert!(gone.len() as u64 <= left_out, "{gone:?} were lost in a restart");
        let reserved = self.items.iter().filter(|(key, _)| self.is_under_reserve(key));
        let fits = store.could_hold(reserved.map(|(key, item)| (key.len(), item.value.len())));
        let reserved = gone.iter().find(|key| fits && self.is_surely_reserved(key));
        assert_eq!(reserved, None, "a restart left out a reserved item");
        gone.iter().for_each(|key| _ = self.remove(key));
        assert_eq!(store.census().items, self.items.len(), "a restart brought items back");
        self.stored_bytes = store.stored_bytes();
        for (key, item) in &mut self.items {
            let it = found(key).expect("the others are gone");
            item.assert_is_like(&it, key);
            let age = if store.is_fresh(key.as_bytes()) { 0 } else { limit_bytes as u64 / 4 };
            item.used_at = self.stored_bytes.wrapping_sub(age);
        }
    }

    pub fn begin_move(&mut self, store: &Store) {
        (self.is_moving, self.stored_bytes) = (true, store.stored_bytes());
        self.limit_bytes = (store.settings().memory_bytes, store.settings().memory_bytes);
    }

    /// The store has all items now, at the ages that it gave them.
    pub fn end_move(&mut self, store: &Store) {
        self.is_moving = false;
        for (key, item) in &mut self.items {
            let found = store.peek(store.key(key.as_bytes()));
            let it = found.unwrap_or_else(|| panic!("{key} was lost in a move"));
            item.assert_is_like(&it, key);
            item.used_at = self.stored_bytes.wrapping_sub(store.age_bytes(&it));
        }
    }

    /// No item is old too soon, and none stays fresh for long or becomes so again.
    pub fn check_ages(&self, store: &Store) {
        if self.is_moving {
            return;
        }
        let is_there = |key: &str| store.peek(store.key(key.as_bytes())).is_some();
        for (key, item) in self.items.iter().filter(|(key, _)| is_there(key)) {
            let age = self.stored_bytes.wrapping_sub(item.used_at) as usize;
            match store.is_fresh(key.as_bytes()) {
                true => assert!(age <= self.limit_bytes.1 / 3, "{key} is fresh after {age} bytes"),
                false => assert!(age >= self.least_fresh_bytes(), "{key} is old after {age} bytes"),
            }
        }
    }

    pub fn remove(&mut self, key: &str) -> bool {
        self.listings.iter_mut().for_each(|(_, listing)| _ = listing.lasting.remove(key));
        self.items.remove(key).is_some()
    }

    /// The running request may be about to use the item under `in_use`.
    pub fn evict(&mut self, key: &str, as_fresh: bool, in_use: Option<&str>) {
        let age = |item: &Item| self.stored_bytes.wrapping_sub(item.used_at) as usize;
        let item = self.items.get(key).unwrap_or_else(|| panic!("{key} was not there to evict"));
        assert!(!self.is_surely_reserved(key), "{key} was evicted from its reserve");
        assert!(
            as_fresh || self.is_moving || age(item) >= self.least_fresh_bytes(),
            "{key} was evicted while fresh"
        );
        if as_fresh && !self.is_moving {
            let (mut old_bytes, mut all_bytes) = (0, 0);
            for (key, item) in &self.items {
                let is_old = age(item) > self.limit_bytes.1 / 3
                    && !self.is_under_reserve(key)
                    && in_use != Some(key);
                old_bytes += if is_old { item.value.len() } else { 0 };
                all_bytes += key.len() + item.value.len() + MOST_OVERHEAD_BYTES;
            }
            assert!(old_bytes <= all_bytes / 4, "{key} went while {old_bytes} bytes were old");
        }
        self.remove(key);
    }

    /// Returns its place among the listings.
    pub fn begin_listing(&mut self, prefix: &str) -> usize {
        let keys: BTreeSet<_> =
            self.keys().filter(|key| key.starts_with(prefix)).cloned().collect();
        self.listings.insert(Listing {
            prefix: prefix.into(),
            lasting: keys.clone(),
            ever_there: keys,
        })
    }

    /// Returns the reply, and whether the request was refused for its size or for lack of memory.
    pub fn run(&mut self, request: &Request, report: &Report) -> (Vec<u8>, bool) {
        let bytes_of = |model: &Model| {
            let item = model.items.get(&request.key);
            item.map_or(0, |item| HEADER_BYTES.0 + request.key.len() + item.value.len())
        };
        let (growth, before) = (report.stored_bytes - self.stored_bytes, bytes_of(self));
        self.stored_bytes = report.stored_bytes;
        let outcome = self.apply(request, report).unwrap_or_else(Outcome::Refused);
        let has_failed =
            matches!(outcome, Outcome::Refused(Refusal::TooLarge | Refusal::OutOfMemory));
        let reply = request.reply(outcome);
        let most = (bytes_of(self) + HEADER_BYTES.1).saturating_sub(before);
        assert!(growth as usize <= most, "{growth} bytes count as growth, of {most}");
        (reply, has_failed)
    }

    fn apply(&mut self, request: &Request, report: &Report) -> Result<Outcome<'_>, Refusal> {
        let (key, now_ms) = (&request.key, self.now_ms);
        let deadline = |ttl: u32| (ttl > 0).then_some(now_ms + u64::from(ttl) * 1000);
        let (item_limit_bytes, stored_bytes) = (self.item_limit_bytes, self.stored_bytes);
        let fits = |item: &Item| {
            let flags_bytes = if item.flags == 0 { 0 } else { 4 };
            ITEM_LIMIT_OVERHEAD_BYTES + flags_bytes + key.len() + item.value.len()
                <= item_limit_bytes
        };
        match request.command {
            Command::Get { touch, .. } => {
                let item = self.use_item(key).ok_or(Refusal::NotFound)?;
                item.expires_ms = touch.map_or(item.expires_ms, deadline);
                Ok(item.hit(request.form, false))
            }
            Command::Peek => {
                Ok(self.items.get_mut(key).ok_or(Refusal::NotFound)?.hit(Form::Meta, false))
            }
            Command::GetOrCreate { ttl } => {
                let is_new = !self.items.contains_key(key);
                if is_new {
                    self.put(key, Item { expires_ms: deadline(ttl), ..Item::default() }, report)?;
                }
                Ok(self.use_item(key).expect("it is there").hit(Form::Meta, is_new))
            }
            Command::Retire { invalidates, empties, touch } => {
                let item = self.use_item(key).ok_or(Refusal::NotFound)?;
                if report.has_no_room {
                    return Err(Refusal::OutOfMemory);
                } else if empties {
                    *item = Item { cas: item.cas, used_at: item.used_at, ..Item::default() };
                }
                item.expires_ms = touch.map_or(item.expires_ms, deadline);
                if invalidates {
                    let stale = Item { is_stale: true, is_won: false, ..item.clone() };
                    self.put(key, stale, report)?;
                }
                Ok(Outcome::Done { cas: 0 })
            }
            Command::Store { mode, ref value, flags, ttl, if_cas, insists } => {
                let joins = matches!(mode, Mode::Append | Mode::Prepend);
                let flags = if joins && request.form == Form::Binary { 0 } else { flags };
                let joins = joins && self.items.contains_key(key);
                let (value, expires_ms) = (value.clone(), deadline(ttl));
                let new =
                    Item { value, flags, expires_ms, used_at: stored_bytes, ..Item::default() };
                if report.was_given_up {
                    return Err(Refusal::OutOfMemory);
                } else if !fits(&new) {
                    return Err(Refusal::TooLarge);
                }
                let new = match (mode, self.use_item(key), if_cas) {
                    (_, None, Some(_)) => return Err(Refusal::NotFound),
                    (_, Some(old), Some(cas)) if insists && cas < old.cas => Item {
                        expires_ms: old.expires_ms,
                        is_stale: true,
                        is_won: old.is_won,
                        ..new
                    },
                    (_, Some(old), Some(cas)) if cas != old.cas => return Err(Refusal::Exists),
                    (Mode::Set, ..) | (Mode::Add, None, _) | (Mode::Replace, Some(_), _) => new,
                    (Mode::Append | Mode::Prepend, None, _) if insists => new,
                    (Mode::Append | Mode::Prepend, Some(old), _) => {
                        let mut parts = [&old.value[..], &new.value];
                        parts.rotate_left(usize::from(mode == Mode::Prepend));
                        Item { value: parts.concat(), is_stale: false, is_won: false, ..*old }
                    }
                    _ => return Err(Refusal::NotStored),
                };
                if joins && (report.has_no_room || !fits(&new)) {
                    return Err(Refusal::NotStored);
                }
                Ok(Outcome::Done { cas: self.put(key, new, report)? })
            }
            Command::Increment(delta) => {
                let old = self.use_item(key).ok_or(Refusal::NotFound)?;
                let bytes =
                    HEADER_BYTES.0 + key.len() + old.value.len() + 4 * usize::from(old.flags != 0);
                let number = parse_counter(&old.value).filter(|_| bytes <= SLOT_BYTES);
                let number = number.ok_or(Refusal::NotNumeric)?.wrapping_add(delta);
                let value = number.to_string().into_bytes();
                // A number that fits where the old one was keeps its marks.
                let fits = value.len() <= old.value.len();
                let new = Item {
                    value,
                    is_stale: fits && old.is_stale,
                    is_won: fits && old.is_won,
                    ..*old
                };
                Ok(Outcome::Counted { number, cas: self.put(key, new, report)? })
            }
            Command::Delete if self.remove(key) => Ok(Outcome::Done { cas: 0 }),
            Command::Delete => Err(Refusal::NotFound),
            Command::Flush { delay } => {
                self.flush_ms = deadline(delay).or(Some(now_ms));
                self.expire(now_ms);
                Ok(Outcome::Done { cas: 0 })
            }
            Command::Limit { megabytes } => {
                let (least, most) = self.limit_bytes;
                self.limit_bytes = (least.min(megabytes * MIB), most.max(megabytes * MIB));
                Ok(Outcome::Done { cas: 0 })
            }
            Command::List => unreachable!("its reply is no one string"),
        }
    }

    fn use_item(&mut self, key: &str) -> Option<&mut Item> {
        let item = self.items.get_mut(key)?;
        item.used_at = self.stored_bytes;
        Some(item)
    }

    fn put(&mut self, key: &str, item: Item, report: &Report) -> Result<u64, Refusal> {
        if report.has_no_room {
            return Err(Refusal::OutOfMemory);
        }
        assert!(report.last_cas > self.last_cas, "a CAS token was given out twice");
        self.last_cas = report.last_cas;
        self.items.insert(key.into(), Item { cas: report.last_cas, ..item });
        for (_, listing) in self.listings.iter_mut().filter(|(_, it)| key.starts_with(&it.prefix)) {
            listing.ever_there.insert(key.into());
        }
        Ok(report.last_cas)
    }

    fn expire(&mut self, until_ms: u64) {
        let is_flushed = self.flush_ms.take_if(|at| *at <= until_ms).is_some();
        let is_gone = |item: &Item| is_flushed || item.expires_ms.is_some_and(|at| at <= until_ms);
        let gone = self.items.iter().filter(|(_, item)| is_gone(item)).map(|(key, _)| key.clone());
        gone.collect::<Vec<_>>().iter().for_each(|key| _ = self.remove(key));
    }

    /// A quarter of the memory that the reserve cannot hold.
    fn least_fresh_bytes(&self) -> usize {
        let share = self.reserve.as_ref().map_or(0.0, |reserve| reserve.1);
        (self.limit_bytes.0 as f64 * (1.0 - share) / 4.0) as usize
    }

    fn is_under_reserve(&self, key: &str) -> bool {
        self.reserve.as_ref().is_some_and(|(prefix, _)| key.starts_with(prefix))
    }

    pub fn is_surely_reserved(&self, key: &str) -> bool {
        let items = self.items.iter().filter(|(key, _)| self.is_under_reserve(key));
        let most_bytes = items.map(|(key, item)| item.most_bytes(key));
        let share = self.reserve.as_ref().map_or(0.0, |reserve| reserve.1);
        // Items with a deadline may linger, so only a reserve without them is judged.
        self.is_under_reserve(key)
            && (most_bytes.sum::<usize>() as f64) < share * self.limit_bytes.0 as f64
    }
}
