//! One connection to the metrics port, from its request to its close.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;

use mio::net::TcpStream;

use super::http::{Page, Request};
use crate::limits::{HTTP_EXCHANGE_MS, MAX_HTTP_DISCARDED_BYTES, MAX_HTTP_REQUEST_BYTES};
use crate::service::{Scrape, Service};

enum State {
    Receiving(Vec<u8>),
    Scraping(Request, Scrape),
    Sending {
        reply: Vec<u8>,
        sent: usize,
    },
    /// Closing with unread input would send a reset, which can destroy the reply.
    AwaitingClose {
        discarded: usize,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// A step was taken, and another may follow without an event.
    Made,
    Blocked,
    Ended,
}

pub struct Exchange {
    stream: TcpStream,
    state: State,
    pub deadline_ms: u64,
}

impl Exchange {
    pub fn new(stream: TcpStream, now_ms: u64) -> Exchange {
        let state = State::Receiving(Vec::new());
        Exchange { stream, state, deadline_ms: now_ms + HTTP_EXCHANGE_MS }
    }

    /// Whether closing it would cut short a reply.
    pub fn is_owed_a_reply(&self) -> bool {
        matches!(self.state, State::Scraping(..) | State::Sending { .. })
    }

    pub fn step(&mut self, service: &Service) -> Progress {
        match self.try_step(service) {
            Ok(progress) => progress,
            Err(error) if error.kind() == ErrorKind::WouldBlock => Progress::Blocked,
            Err(error) if error.kind() == ErrorKind::Interrupted => Progress::Made,
            Err(_) => Progress::Ended,
        }
    }

    fn try_step(&mut self, service: &Service) -> io::Result<Progress> {
        let sending = |reply| State::Sending { reply, sent: 0 };
        let mut buffer = [0; MAX_HTTP_REQUEST_BYTES];
        match &mut self.state {
            State::Receiving(input) => {
                let len = self.stream.read(&mut buffer[..MAX_HTTP_REQUEST_BYTES - input.len()])?;
                input.extend_from_slice(&buffer[..len]);
                match Request::parse(input) {
                    None if len == 0 => return Ok(Progress::Ended),
                    None => {}
                    Some(request) if request.page == Page::Metrics => {
                        self.state = State::Scraping(request, Scrape::default())
                    }
                    Some(request) => self.state = sending(request.reply(b"")),
                }
            }
            State::Scraping(request, scrape) => {
                if let Some(page) = scrape.step(service) {
                    self.state = sending(request.reply(&page));
                }
            }
            State::Sending { reply, sent } => {
                *sent += self.stream.write(&reply[*sent..])?;
                if *sent == reply.len() {
                    self.stream.shutdown(Shutdown::Write)?;
                    self.state = State::AwaitingClose { discarded: 0 };
                }
            }
            State::AwaitingClose { discarded } => {
                let len = self.stream.read(&mut buffer)?;
                *discarded += len;
                if len == 0 || *discarded > MAX_HTTP_DISCARDED_BYTES {
                    return Ok(Progress::Ended);
                }
            }
        }
        Ok(Progress::Made)
    }
}
