//! The new server's side: it finds the one that runs, and takes its place once nothing can fail.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use socket2::{Domain, SockAddr, Socket, Type};

use super::channel::{Channel, kind, malformed};
use super::offer::{Offer, Terms, greeting};
use crate::common::clock::Clock;
use crate::limits::{HANDOVER_ANSWER_MS, HANDOVER_START_MS};
use crate::server::hub::Arrivals;
use crate::server::net::inheritance::Inheritance;
use crate::service::{Predecessor, Question};

pub struct Takeover {
    channel: Channel,
    pub terms: Terms,
}

impl Takeover {
    /// None if no server listens there. `uid` is the user that this server will run as.
    pub fn find(path: &Path, uid: Option<u32>) -> io::Result<Option<(Takeover, Inheritance)>> {
        let mut channel = Channel::new(Socket::new(Domain::UNIX, Type::STREAM, None)?);
        channel.set_timeout(HANDOVER_START_MS)?;
        let asked_ms = Clock::since_boot_ms();
        match channel.socket.connect(&SockAddr::unix(path)?) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
            {
                return Ok(None);
            }
            connected => connected?,
        }
        check_owner(channel.peer()?.uid(), uid, path)?;
        let Offer { terms, made_ms, roles } = Offer::decode(channel.expect(kind::OFFER)?)?;
        if !(asked_ms..=Clock::since_boot_ms()).contains(&made_ms) || terms.started_ms > made_ms {
            return Err(io::Error::other("it has another clock, as in another time namespace"));
        }
        let descriptors = std::mem::take(&mut channel.descriptors);
        let inheritance = Inheritance::new(&roles, descriptors).ok_or_else(malformed)?;
        Ok(Some((Takeover { channel, terms }, inheritance)))
    }

    /// Has the running server do what it does for SIGHUP, and waits for that.
    pub fn ask_to_reload(mut self) -> io::Result<()> {
        self.channel.send(kind::RELOAD, b"")?;
        self.channel.expect(kind::GO).map(drop)
    }

    /// After an error, the predecessor goes on as it was. Otherwise this is the server now.
    pub fn take_connections(
        &mut self,
        must_stop: impl FnOnce() -> bool,
    ) -> io::Result<Arrivals<Socket>> {
        let channel = &mut self.channel;
        channel.send(kind::READY, &greeting())?;
        let description = channel.expect(kind::CONNECTIONS)?.to_vec();
        let sockets = channel.descriptors.drain(..).map(Socket::from);
        let arrivals = Arrivals::decode(&description, sockets).ok_or_else(malformed)?;
        if must_stop() {
            return Err(io::Error::other("this server was told to stop"));
        }
        channel.send(kind::RECEIVED, b"")?;
        channel.expect(kind::GO)?;
        let _ = channel.set_timeout(HANDOVER_ANSWER_MS);
        Ok(arrivals)
    }
}

impl Predecessor for Takeover {
    fn ask(&mut self, question: Question, body: &[u8]) -> Option<&[u8]> {
        let sent = self.channel.send(question as u8, body);
        let answer = sent.and_then(|()| self.channel.expect(kind::ANSWER));
        answer
            .inspect_err(|cause| log::warn!("warning: going on without the old server, as {cause}"))
            .ok()
    }

    fn dismiss(&mut self) {
        let _ = self.channel.send(kind::DONE, b"");
    }
}

/// A stranger who had put a socket there could choose this server's clients and items.
fn check_owner(owner: u32, uid: Option<u32>, path: &Path) -> io::Result<()> {
    let folder = path.with_file_name(".").metadata();
    let has_the_folder = folder.is_ok_and(|it| it.uid() == owner && it.mode() & 0o002 == 0);
    if has_the_folder
        || [Some(0), Some(nix::unistd::geteuid().as_raw()), uid].contains(&Some(owner))
    {
        return Ok(());
    }
    Err(io::Error::other(format!("it runs as user {owner}, who does not own that folder")))
}
