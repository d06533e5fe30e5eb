//! One server: its connections, and whether it counts as dead.

use std::io::{self, ErrorKind};
use std::sync::Mutex;
use std::time::Instant;

use super::address::Address;
use super::connection::Connection;
use super::settings::{Protocol, Settings};
use super::wire::{Command, Failure, unexpected};
use crate::client::backends::pool::{Pool, Slot};
use crate::client::{Error, Result, locked};
use crate::protocol::response::Response;

#[derive(Debug)]
pub struct Server {
    pub address: Address,
    pub settings: Settings,
    pub pool: Pool<Connection>,
    health: Mutex<Health>,
}

#[derive(Debug, Default)]
struct Health {
    /// When it last failed and why, unless it has answered since.
    failure: Option<(Instant, String)>,
    /// When a call was last let through to see whether it is back.
    probed_at: Option<Instant>,
    /// None until that matters, and after a failure, as another program may have the port.
    speaks_meta: Option<bool>,
}

/// A blocking call on a socket with a timeout ends in `WouldBlock`.
pub fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock)
}

/// mcrouter answers a command that it does not know with `CLIENT_ERROR`.
fn is_unknown_command(reply: &[u8]) -> bool {
    reply == b"ERROR" || reply.starts_with(b"CLIENT_ERROR")
}

impl Server {
    pub fn new(address: Address, settings: Settings) -> Server {
        Server { address, pool: Pool::new(settings.pool_size), settings, health: Mutex::default() }
    }

    /// A new connection, logged in.
    pub fn connect(&self) -> Result<Connection, Failure> {
        let mut connection = Connection::open(&self.address, &self.settings)?;
        if let Some((user, password)) = &self.settings.login {
            self.ask(&mut connection, Command::Login(user, password))?;
        }
        Ok(connection)
    }

    fn ask(&self, connection: &mut Connection, command: Command) -> Result<(), Failure> {
        let mut request = Vec::new();
        command.push(self.settings.protocol, &mut request);
        connection.send(&request)?;
        command.reply(&connection.receive()?).map(drop)
    }

    /// A full pool says nothing about the server, so it does not count as its failure.
    pub fn wait_for_slot(&self) -> Result<Slot<'_, Connection>> {
        let wait = self.settings.connect_timeout.max(self.settings.read_timeout);
        self.pool.take(wait).ok_or_else(|| {
            let cause = "every connection of its pool stayed busy";
            self.explain(io::Error::new(ErrorKind::TimedOut, cause).into())
        })
    }

    pub fn explain(&self, failure: Failure) -> Error {
        match failure {
            Failure::Io(source) => Error::unavailable(self.address.to_string(), source),
            Failure::Refused(error) => error,
        }
    }

    /// An error while it counts as dead.
    pub fn check_alive(&self) -> Result<()> {
        match &locked(&self.health).failure {
            Some((at, cause)) if at.elapsed() < self.settings.dead_time => Err(self.dead(cause)),
            _ => Ok(()),
        }
    }

    /// Like [`Server::check_alive`], but once the dead time is over, only one caller finds out
    /// whether the server is back.
    pub fn admit(&self) -> Result<()> {
        let Health { failure, probed_at, .. } = &mut *locked(&self.health);
        let Some((failed_at, cause)) = failure else { return Ok(()) };
        if probed_at.unwrap_or(*failed_at).elapsed() < self.settings.dead_time {
            return Err(self.dead(cause));
        }
        *probed_at = Some(Instant::now());
        Ok(())
    }

    pub fn note_answer(&self) {
        locked(&self.health).failure = None;
    }

    pub fn note_failure(&self, cause: &io::Error) {
        let failure = Some((Instant::now(), cause.to_string()));
        *locked(&self.health) = Health { failure, ..Health::default() };
        self.pool.close_idle();
    }

    /// Asks the server, the first time.
    pub fn speaks_meta(&self) -> Result<bool> {
        if self.settings.protocol != Protocol::Text {
            return Ok(false);
        }
        if let Some(known) = locked(&self.health).speaks_meta {
            return Ok(known);
        }
        self.admit()?;
        let mut slot = self.wait_for_slot()?;
        self.check_alive()?;
        let speaks = self.try_meta(&mut slot).map_err(|failure| {
            match &failure {
                Failure::Io(cause) => self.note_failure(cause),
                Failure::Refused(_) => self.note_answer(),
            }
            self.explain(failure)
        })?;
        *locked(&self.health) = Health { speaks_meta: Some(speaks), ..Health::default() };
        Ok(speaks)
    }

    /// twemproxy hangs up on a command that it does not know. A full server hangs up on any, so
    /// that means something only after another command was answered.
    fn try_meta(&self, slot: &mut Slot<Connection>) -> Result<bool, Failure> {
        slot.connection = None;
        let mut connection = self.connect()?;
        self.ask(&mut connection, Command::Probe(b"ebbcache-probe", 1))?;
        connection.send(b"mn\r\n")?;
        match connection.receive() {
            Ok(Response::Line(b"MN")) => {}
            Ok(Response::Line(line)) if is_unknown_command(line) => return Ok(false),
            Ok(other) => return Err(unexpected(&other)),
            Err(error) if is_timeout(&error) => return Err(error.into()),
            Err(_) => return Ok(false),
        }
        slot.connection = Some(connection);
        Ok(true)
    }

    fn dead(&self, cause: &str) -> Error {
        let cause = format!("it failed a moment ago ({cause}), and is left alone for now");
        self.explain(io::Error::other(cause).into())
    }
}
