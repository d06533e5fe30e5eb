//! One server: its connection, and what to do when that fails.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use super::wire::{self, Command, Failure, Get, Reply};
use super::{Address, Connection, Settings};
use crate::client::{Error, Item, Result, StoreMode};

#[derive(Debug)]
pub struct Node {
    pub address: Address,
    settings: Settings,
    connection: Option<Connection>,
    /// Whether the connection was open before the present request.
    is_reused: bool,
    dead_time: Duration,
    failed_at: Option<Instant>,
}

impl Node {
    pub(super) fn new(address: Address, settings: Settings, dead_time: Duration) -> Node {
        Node { address, settings, connection: None, is_reused: false, dead_time, failed_at: None }
    }

    /// A connection of the caller's own, logged in.
    #[cfg(feature = "tools")]
    pub fn open(&self) -> Result<Connection> {
        self.connect().map_err(|failure| self.explain(failure))
    }

    pub fn explain(&self, failure: Failure) -> Error {
        match failure {
            Failure::Io(source) => Error::Unavailable { server: self.address.to_string(), source },
            Failure::Refused(error) => error,
        }
    }

    pub fn stats(&mut self, group: &str) -> Result<BTreeMap<String, String>> {
        let protocol = self.settings.protocol;
        let stats =
            self.connection().and_then(|connection| wire::stats(protocol, connection, group));
        self.settle(stats)
    }

    /// Sends a write, and once more on a new connection if the first fails and that is safe.
    pub(super) fn write(&mut self, command: Command) -> Result<Reply> {
        let mut request = Vec::new();
        command.push(self.settings.protocol, &mut request);
        let (source, was_sent) = match self.try_write(&command, &request) {
            (Err(Failure::Io(source)), was_sent) => (source, was_sent),
            (reply, _) => return self.settle(reply),
        };
        self.note_failure();
        let server = self.address.to_string();
        if was_sent && !command.can_repeat() {
            return Err(Error::Uncertain { server, source });
        }
        let is_conditional =
            matches!(command, Command::Store { mode: StoreMode::Add | StoreMode::Cas(_), .. });
        match self.try_write(&command, &request) {
            (Err(Failure::Io(source)), true) if !command.can_repeat() => {
                self.note_failure();
                Err(Error::Uncertain { server, source })
            }
            // The change that it met may be its own first try.
            (Ok(Reply::Exists | Reply::NotStored), _) if is_conditional && was_sent => {
                self.settle(Ok(())).and(Err(Error::Uncertain { server, source }))
            }
            (reply, _) => self.settle(reply),
        }
    }

    /// Also says whether any of the request may have gone out.
    fn try_write(&mut self, command: &Command, request: &[u8]) -> (Result<Reply, Failure>, bool) {
        match self.connection() {
            Ok(connection) => (
                connection
                    .send(request)
                    .map_err(Failure::Io)
                    .and_then(|()| command.read_reply(connection)),
                true,
            ),
            Err(failure) => (Err(failure), false),
        }
    }

    /// After it succeeds, the caller owes [`Node::finish_read`].
    pub(super) fn start_read(&mut self, get: &Get, serves_a_write: bool) -> Result<()> {
        if !serves_a_write && self.failed_at.is_some_and(|at| at.elapsed() < self.dead_time) {
            let source = io::Error::other("it failed a moment ago, and is not read from for now");
            return Err(self.explain(Failure::Io(source)));
        }
        let request = get.to_bytes(self.settings.protocol);
        let sent = self.connection().and_then(|connection| Ok(connection.send(&request)?));
        self.settle(sent)
    }

    pub(super) fn finish_read(
        &mut self,
        get: &Get,
        mut found: impl FnMut(&[u8], Item),
    ) -> Result<()> {
        let Some(connection) = &mut self.connection else { return Ok(()) };
        match get.read_items(self.settings.protocol, connection, &mut found) {
            // An idle connection that was dropped says nothing about the server.
            Err(Failure::Io(error))
                if self.is_reused && error.kind() != io::ErrorKind::TimedOut =>
            {
                self.connection = None;
                self.start_read(get, true).and_then(|()| self.finish_read(get, found))
            }
            read => self.settle(read),
        }
    }

    /// A connection that the server has closed meanwhile is replaced before anything is sent on it.
    fn connection(&mut self) -> Result<&mut Connection, Failure> {
        let open = self
            .connection
            .take()
            .and_then(|mut connection| connection.is_quiet().then_some(connection));
        self.is_reused = open.is_some();
        Ok(self.connection.insert(open.map_or_else(|| self.connect(), Ok)?))
    }

    fn connect(&self) -> Result<Connection, Failure> {
        let mut connection = Connection::open(&self.address, &self.settings)?;
        if let Some((user, password)) = &self.settings.login {
            let (login, mut request) = (Command::Login(user, password), Vec::new());
            login.push(self.settings.protocol, &mut request);
            connection.send(&request)?;
            login.read_reply(&mut connection)?;
        }
        Ok(connection)
    }

    fn settle<T>(&mut self, result: Result<T, Failure>) -> Result<T> {
        match &result {
            Ok(_) => self.failed_at = None,
            Err(Failure::Io(_)) => self.note_failure(),
            // These leave the connection in step. After any other error, it may not be.
            Err(Failure::Refused(Error::NotNumeric | Error::TooLarge)) => {}
            Err(Failure::Refused(_)) => self.connection = None,
        }
        result.map_err(|failure| self.explain(failure))
    }

    fn note_failure(&mut self) {
        (self.connection, self.failed_at) = (None, Some(Instant::now()));
    }
}
