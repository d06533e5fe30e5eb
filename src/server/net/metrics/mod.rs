//! The HTTP port of `--metrics`.
//!
//! It has few connections, so they share one token with their listeners, and an event has them all
//! tried. Only one of them takes a step in a turn.

mod exchange;
pub mod http;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};

use mio::net::TcpListener;
use mio::{Interest, Registry, Token};

use crate::limits::{ACCEPT_RETRY_MS, MAX_HTTP_CONNECTIONS};
use crate::service::{Service, Transition};
use exchange::{Exchange, Progress};

pub struct MetricsPort {
    listeners: Vec<TcpListener>,
    token: Token,
    exchanges: VecDeque<Exchange>,
    /// The uptime at which there is something to do without an event.
    due_ms: Option<u64>,
}

impl MetricsPort {
    /// With no listener, it is never due.
    pub fn new(token: Token) -> MetricsPort {
        MetricsPort { listeners: Vec::new(), token, exchanges: VecDeque::new(), due_ms: None }
    }

    /// `socket` listens, and does not block.
    pub fn add(&mut self, socket: &socket2::Socket, registry: &Registry) -> io::Result<()> {
        let mut listener = TcpListener::from_std(socket.try_clone()?.into());
        registry.register(&mut listener, self.token, Interest::READABLE)?;
        self.listeners.push(listener);
        Ok(())
    }

    /// Whether a connection is open, which could not pass to a successor.
    pub fn is_busy(&self) -> bool {
        !self.exchanges.is_empty()
    }

    pub fn note_event(&mut self) {
        self.due_ms = Some(0);
    }

    /// When to call [`MetricsPort::serve`].
    #[inline]
    pub fn due_ms(&self) -> Option<u64> {
        self.due_ms
    }

    #[cold]
    pub fn serve(&mut self, service: &Service, registry: &Registry, now_ms: u64) {
        self.exchanges.retain(|exchange| exchange.deadline_ms > now_ms);
        let step_at = self.step_one(service).then_some(0);
        let accept_at = match service.transition {
            Transition::Leaving => Some(now_ms + ACCEPT_RETRY_MS),
            _ => self.accept(registry, now_ms),
        };
        let deadlines = self.exchanges.iter().map(|exchange| exchange.deadline_ms);
        self.due_ms = deadlines.chain(step_at).chain(accept_at).min();
    }

    /// False if all are blocked.
    fn step_one(&mut self, service: &Service) -> bool {
        for _ in 0..self.exchanges.len() {
            self.exchanges.rotate_left(1);
            match self.exchanges.back_mut().map(|exchange| exchange.step(service)) {
                Some(Progress::Made) => return true,
                Some(Progress::Ended) => return self.exchanges.pop_back().is_some(),
                Some(Progress::Blocked) | None => {}
            }
        }
        false
    }

    /// Takes at most one from each listener. Returns when to try again without an event.
    fn accept(&mut self, registry: &Registry, now_ms: u64) -> Option<u64> {
        let mut again_at = None;
        for index in 0..self.listeners.len() {
            let at = match self.listeners[index].accept() {
                Ok((mut stream, _)) => {
                    let interest = Interest::READABLE | Interest::WRITABLE;
                    if registry.register(&mut stream, self.token, interest).is_ok() {
                        self.make_room();
                        self.exchanges.push_front(Exchange::new(stream, now_ms));
                    }
                    0
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                Err(_) => now_ms + ACCEPT_RETRY_MS,
            };
            again_at = Some(at.min(again_at.unwrap_or(at)));
        }
        again_at
    }

    /// Closes the oldest, so that idle connections cannot lock a scraper out.
    fn make_room(&mut self) {
        if self.exchanges.len() < MAX_HTTP_CONNECTIONS {
            return;
        }
        let claim = |exchange: &Exchange| (exchange.is_owed_a_reply(), exchange.deadline_ms);
        let weakest = (0..self.exchanges.len()).min_by_key(|&index| claim(&self.exchanges[index]));
        weakest.and_then(|index| self.exchanges.remove(index));
    }
}
