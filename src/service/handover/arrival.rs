//! Takes the cache from a predecessor while requests run.
//!
//! A request runs only once the predecessor has been asked for its key, and the predecessor forgets
//! what it gives. So a delete needs no marker, and nothing stale can come later.

use arrayvec::ArrayVec;

use super::Transition;
use super::questions::{Answer, Question};
use crate::common::fields::PushField;
use crate::limits::{LOOK_AHEAD_REQUESTS, MAX_KEY_BYTES, MIB};
use crate::protocol::Request;
use crate::service::Service;
use crate::store::Store;
use crate::store::snapshot::Taken;

pub trait Predecessor {
    /// Waits for the answer. None if it is gone or has hung, and then it is asked no more.
    fn ask(&mut self, question: Question, body: &[u8]) -> Option<&[u8]>;

    /// Tells it that nothing more is wanted.
    fn dismiss(&mut self);
}

pub struct Arrival {
    /// None once it is lost.
    predecessor: Option<Box<dyn Predecessor>>,
    /// How much longer than ours its uptime is.
    clock_lead_ms: u64,
    /// The store's count at the start. A flush since has done away with the predecessor's items.
    flushes: u64,
    pub items_left: u64,
    /// The predecessor's memory.
    pub bytes_left: usize,
    /// For both stores together.
    pub limit_bytes: usize,
    margin_bytes: usize,
    /// Of the items that have come.
    moved_bytes: usize,
    pub taken: Taken,
    question: Vec<u8>,
}

impl Arrival {
    pub fn new(
        predecessor: Box<dyn Predecessor>,
        clock_lead_ms: u64,
        (items_left, bytes_left): (u64, usize),
        store: &Store,
    ) -> Arrival {
        // The margin is for pages and shards that are partly used, in both. Without eviction, new
        // items must not take more of it than a load may go beyond the limit, or old ones are lost.
        let larger_bytes = bytes_left.max(store.settings().memory_bytes);
        let margin_bytes = larger_bytes / if store.settings().evicts { 16 } else { 64 } + 2 * MIB;
        Arrival {
            predecessor: Some(predecessor),
            clock_lead_ms,
            flushes: store.flushes(),
            items_left,
            bytes_left,
            limit_bytes: larger_bytes + margin_bytes,
            margin_bytes,
            moved_bytes: 0,
            taken: Taken::default(),
            question: Vec::new(),
        }
    }

    pub fn is_lost(&self) -> bool {
        self.predecessor.is_none()
    }

    /// Whether the predecessor has items that are still wanted.
    pub fn has_items_to_come(&self, store: &Store) -> bool {
        self.items_left > 0 && self.flushes == store.flushes() && !self.is_lost()
    }

    /// Takes a step, and more if clients write faster. Before their writes have filled the margin,
    /// more than the fresh quarter must have come, so that there are old items here to evict.
    pub fn take_more_items(&mut self, store: &mut Store) {
        let due_bytes = (6 * store.stored_bytes() as usize).saturating_sub(self.margin_bytes);
        loop {
            self.begin_question(store);
            self.take_answer(Question::More, store);
            if self.moved_bytes >= due_bytes || !self.has_items_to_come(store) {
                return;
            }
        }
    }

    /// None if the predecessor is lost.
    pub fn take_bytes<R>(&mut self, take: impl FnOnce(&[u8]) -> Option<R>) -> Option<R> {
        let taken = self.predecessor.as_mut()?.ask(Question::Bytes, b"").and_then(take);
        self.predecessor.take_if(|_| taken.is_none());
        taken
    }

    pub fn dismiss(&mut self) {
        self.predecessor.iter_mut().for_each(|predecessor| predecessor.dismiss());
    }

    fn begin_question(&mut self, store: &Store) {
        self.question.clear();
        self.question.push_u64(store.now().uptime_ms + self.clock_lead_ms);
    }

    /// True if the key is one to ask for, and so was added to the question.
    fn add_key(&mut self, key: &[u8], store: &Store) -> bool {
        let is_wanted = (1..=MAX_KEY_BYTES).contains(&key.len()) && !store.has_key(store.key(key));
        if is_wanted {
            self.question.push_string(key);
        }
        is_wanted
    }

    /// Returns how many keys the answer covers, or none if the predecessor is lost.
    fn take_answer(&mut self, question: Question, store: &mut Store) -> Option<usize> {
        let answer = self.predecessor.as_mut()?.ask(question, &self.question);
        let keys = answer.and_then(Answer::decode).and_then(|answer| {
            store.fit_more(self.bytes_left.saturating_sub(answer.bytes_left));
            (self.items_left, self.bytes_left) = (answer.items_left, answer.bytes_left);
            self.moved_bytes += answer.items.len();
            store.take_in(answer.items, question == Question::Keys, &mut self.taken)?;
            Some(answer.keys).filter(|&keys| keys > 0 || question == Question::More)
        });
        self.predecessor.take_if(|_| keys.is_none());
        keys
    }
}

impl Service {
    /// Asks the predecessor for the keys that the store lacks, in one round trip. Returns how many
    /// of the requests that covers, which is at least one.
    pub(in crate::service) fn fetch_for(&mut self, requests: &[&Request]) -> usize {
        let (store, Transition::Arriving(arrival)) = (&mut self.store, &mut self.transition) else {
            return requests.len();
        };
        if !arrival.has_items_to_come(store) {
            return requests.len();
        }
        arrival.begin_question(store);
        let mut asking = ArrayVec::<_, LOOK_AHEAD_REQUESTS>::new();
        for (position, request) in requests.iter().enumerate() {
            let mut decoded = [0; MAX_KEY_BYTES];
            let key = match request {
                Request::Meta(meta) if meta.flags.clone().any(|flag| flag[0] == b'b') => {
                    meta.decode_key(&mut decoded).ok()
                }
                _ => request.key(),
            };
            asking.extend(key.filter(|key| arrival.add_key(key, store)).map(|_| position));
        }
        let covered = (!asking.is_empty()).then(|| arrival.take_answer(Question::Keys, store));
        covered.flatten().and_then(|keys| asking.get(keys).copied()).unwrap_or(requests.len())
    }
}
