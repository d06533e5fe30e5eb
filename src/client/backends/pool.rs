//! A bounded set of connections, which threads get in the order in which they asked.

use std::collections::VecDeque;
use std::sync::mpsc::{SyncSender, TrySendError, sync_channel};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use crate::client::locked;

/// A connection is replaced at this age, as its server's name may have moved to another address.
pub const DEFAULT_MAX_AGE: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Pool<C>(Mutex<State<C>>);

#[derive(Debug)]
struct State<C> {
    size: usize,
    /// The one that has opened the connections.
    process: u32,
    idle: Vec<C>,
    /// How many more connections may be opened.
    vacant: usize,
    /// A slot goes straight to the first of these, or a busy thread would take it back for ever.
    waiters: VecDeque<SyncSender<Option<C>>>,
}

impl<C> State<C> {
    fn new(size: usize) -> State<C> {
        let process = std::process::id();
        State { size, process, idle: Vec::new(), vacant: size, waiters: VecDeque::new() }
    }
}

/// The right to one connection. Its holder takes the connection out to use it, and puts it back
/// only if it is still in step.
pub struct Slot<'a, C> {
    pool: &'a Pool<C>,
    pub connection: Option<C>,
}

impl<C> Pool<C> {
    pub fn new(size: usize) -> Pool<C> {
        Pool(Mutex::new(State::new(size)))
    }

    /// After a fork it starts anew, or each process would read replies that are the other's.
    fn state(&self) -> MutexGuard<'_, State<C>> {
        let process = std::process::id();
        let mut state = locked(&self.0);
        if state.process != process {
            *state = State::new(state.size);
        }
        state
    }

    /// None if every slot stays taken for as long as `wait`.
    pub fn take(&self, wait: Duration) -> Option<Slot<'_, C>> {
        let mut state = self.state();
        if let Some(connection) = state.idle.pop() {
            return Some(self.slot(Some(connection)));
        }
        if state.vacant > 0 {
            state.vacant -= 1;
            return Some(self.slot(None));
        }
        let (sender, receiver) = sync_channel(1);
        state.waiters.push_back(sender);
        drop(state);
        let handed = receiver.recv_timeout(wait).ok().or_else(|| {
            // Under the lock, so that no slot is handed to a waiter that has left.
            let _state = locked(&self.0);
            let last_chance = receiver.try_recv().ok();
            drop(receiver);
            last_chance
        });
        handed.map(|connection| self.slot(connection))
    }

    /// A slot whose connection is open, if there is one at once.
    pub fn take_idle(&self) -> Option<Slot<'_, C>> {
        let connection = self.state().idle.pop();
        connection.map(|connection| self.slot(Some(connection)))
    }

    /// Whether [`Pool::take`] would give an empty slot.
    pub fn would_grow(&self) -> bool {
        let state = self.state();
        state.idle.is_empty() && state.vacant > 0
    }

    pub fn close_idle(&self) {
        let mut state = locked(&self.0);
        state.vacant += state.idle.len();
        state.idle.clear();
    }

    fn slot(&self, connection: Option<C>) -> Slot<'_, C> {
        Slot { pool: self, connection }
    }
}

impl<C> Drop for Slot<'_, C> {
    fn drop(&mut self) {
        let (mut state, mut connection) = (locked(&self.pool.0), self.connection.take());
        while let Some(waiter) = state.waiters.pop_front() {
            match waiter.try_send(connection) {
                Ok(()) => return,
                Err(TrySendError::Disconnected(back) | TrySendError::Full(back)) => {
                    connection = back
                }
            }
        }
        match connection {
            Some(connection) => state.idle.push(connection),
            None => state.vacant += 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_waiter_that_gave_up_costs_no_slot() {
        let pool = Pool::new(1);
        let mut slot = pool.take(Duration::ZERO).unwrap();
        assert!(pool.take(Duration::ZERO).is_none());
        slot.connection = Some(7);
        drop(slot);
        assert_eq!(pool.take_idle().unwrap().connection, Some(7));
        pool.close_idle();
        assert_eq!(pool.take(Duration::ZERO).unwrap().connection, None);
    }

    #[test]
    fn a_waiter_goes_before_the_thread_that_gave_the_slot_back() {
        let pool = Pool::<u8>::new(1);
        let slot = pool.take(Duration::ZERO).unwrap();
        std::thread::scope(|scope| {
            let waiter = scope.spawn(|| pool.take(Duration::MAX));
            while locked(&pool.0).waiters.is_empty() {
                std::thread::yield_now();
            }
            drop(slot);
            assert!(pool.take(Duration::ZERO).is_none());
            assert!(waiter.join().unwrap().is_some());
        });
    }
}
