//! The old server's side: it listens for a successor, and gives it everything.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::rc::Rc;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use super::channel::{Channel, kind, malformed};
use super::offer::{Offer, Terms, check_greeting};
use crate::common::fields::Fields;
use crate::common::time::Now;
use crate::limits::{ACCEPT_RETRY_MS, HANDOVER_ANSWER_MS, HANDOVER_START_MS};
use crate::server::error::StartError;
use crate::server::hub::Donor;
use crate::server::net::inheritance::Role;
use crate::server::net::listener::Listener;
use crate::service::Question;

const WAITING_SUCCESSORS: i32 = 16;

/// What the loop has to do for the handover.
pub enum Knock {
    Nothing,
    /// As for SIGHUP. The caller owes [`Door::confirm_reload`].
    Reload,
    /// The successor has been ready for this long. The caller owes [`Door::pass`].
    Ready {
        waited_ms: u64,
    },
    /// It is gone, and this server goes on.
    Failed,
}

/// One successor at a time is let in. The next waits in the listener's queue.
pub struct Door {
    listener: Listener,
    offered: Vec<(Role, OwnedFd)>,
    terms: Terms,
    /// Asking for it is a system call that `-o drop_privileges` does not allow.
    uid: u32,
    registration: Option<(Rc<Registry>, Token)>,
    successor: Option<Successor>,
    due_ms: Option<u64>,
}

pub struct Successor {
    channel: Channel,
    pid: i32,
    /// When it got the offer, or said that it was ready.
    since_ms: u64,
    is_ready: bool,
}

impl Door {
    pub fn new(
        listener: Listener,
        offered: Vec<(Role, OwnedFd)>,
        terms: Terms,
    ) -> Result<Door, StartError> {
        listener.listen(WAITING_SUCCESSORS)?;
        let uid = nix::unistd::geteuid().as_raw();
        Ok(Door {
            listener,
            offered,
            terms,
            uid,
            registration: None,
            successor: None,
            due_ms: None,
        })
    }

    /// From here on, it lets successors in, and its file is this server's to remove.
    pub fn open(&mut self, registry: &Rc<Registry>, token: Token) -> io::Result<()> {
        self.listener.set_owns_file(true);
        self.registration = Some((registry.clone(), token));
        registry.register(
            &mut SourceFd(&self.listener.socket.as_raw_fd()),
            token,
            Interest::READABLE,
        )
    }

    /// When to answer it again without an event.
    pub fn due_ms(&self) -> Option<u64> {
        self.due_ms
    }

    pub fn answer(&mut self, now: Now) -> Knock {
        let Some(successor) = &mut self.successor else {
            self.due_ms = self.let_in(now);
            return Knock::Nothing;
        };
        self.due_ms = Some(successor.since_ms + HANDOVER_START_MS);
        match successor.listen(now) {
            Ok(knock @ Knock::Ready { .. }) => {
                self.due_ms = Some(now.uptime_ms + 1);
                knock
            }
            Ok(knock) => knock,
            Err(cause) => self.fail(&cause),
        }
    }

    pub fn confirm_reload(&mut self) {
        let _ = self.successor.take().map(|successor| successor.channel.send(kind::GO, b""));
        self.due_ms = Some(0);
    }

    /// Passes the connections. After none, nothing has changed, and this server goes on.
    pub fn pass(&mut self, description: &[u8], sockets: &[RawFd]) -> Option<Successor> {
        let channel = &mut self.successor.as_mut()?.channel;
        let mut pass = || {
            channel.send_descriptors(sockets)?;
            channel.send(kind::CONNECTIONS, description)?;
            channel.expect(kind::RECEIVED)?;
            // Only this makes it the server, so that a timeout above cannot leave two.
            channel.send(kind::GO, b"")
        };
        if let Err(cause) = pass() {
            self.fail(&cause);
        }
        self.successor.take().inspect(|_| self.listener.set_owns_file(false))
    }

    pub fn refuse(&mut self, cause: &str) {
        self.successor.iter().for_each(|it| _ = it.channel.send(kind::REFUSAL, cause.as_bytes()));
        self.fail(&io::Error::other(cause));
    }

    fn fail(&mut self, cause: &io::Error) -> Knock {
        if let Some(Successor { pid, .. }) = self.successor.take() {
            log::warn!("warning: process {pid} did not take over, as {cause}; this server goes on");
        }
        self.due_ms = Some(0);
        Knock::Failed
    }

    /// Returns when to look again without an event.
    fn let_in(&mut self, now: Now) -> Option<u64> {
        match self.listener.socket.accept4(libc::SOCK_CLOEXEC) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => None,
            Err(_) => Some(now.uptime_ms + ACCEPT_RETRY_MS),
            Ok((socket, _)) => {
                let offered = self.make_offer(Channel::new(socket), now);
                self.successor =
                    offered.inspect_err(|cause| log::warn!("warning: no handover: {cause}")).ok();
                Some(0)
            }
        }
    }

    fn make_offer(&self, channel: Channel, now: Now) -> io::Result<Successor> {
        let peer = channel.peer()?;
        channel.set_timeout(HANDOVER_ANSWER_MS)?;
        if ![0, self.uid].contains(&peer.uid()) {
            let cause =
                format!("only root and user {} may take over, not {}", self.uid, peer.uid());
            channel.send(kind::REFUSAL, cause.as_bytes())?;
            return Err(io::Error::other(cause));
        }
        let own = (Role::Handover, self.listener.socket.as_raw_fd());
        let all = self.offered.iter().map(|(role, it)| (*role, it.as_raw_fd())).chain([own]);
        let (roles, descriptors): (Vec<_>, Vec<_>) = all.map(|(role, it)| (role as u8, it)).unzip();
        let made_ms = crate::common::clock::Clock::since_boot_ms();
        channel.send_descriptors(&descriptors)?;
        channel.send(kind::OFFER, &Offer { terms: self.terms.clone(), made_ms, roles }.encode())?;
        if let Some((registry, token)) = &self.registration {
            registry.register(
                &mut SourceFd(&channel.socket.as_raw_fd()),
                *token,
                Interest::READABLE,
            )?;
        }
        Ok(Successor { channel, pid: peer.pid(), since_ms: now.uptime_ms, is_ready: false })
    }
}

impl Successor {
    fn listen(&mut self, now: Now) -> io::Result<Knock> {
        if self.channel.has_news() {
            match self.channel.receive()? {
                (kind::RELOAD, _) if !self.is_ready => return Ok(Knock::Reload),
                (kind::READY, body) if !self.is_ready => check_greeting(&mut Fields(body))?,
                _ => return Err(malformed()),
            }
            (self.since_ms, self.is_ready) = (now.uptime_ms, true);
        }
        match now.uptime_ms - self.since_ms {
            waited_ms if self.is_ready => Ok(Knock::Ready { waited_ms }),
            ..HANDOVER_START_MS => Ok(Knock::Nothing),
            _ => Err(io::Error::other("it did not get ready in time")),
        }
    }

    /// Answers until it wants no more. A signal does not end that, as it would lose the items.
    pub fn give_all(mut self, mut donor: Donor) -> io::Result<()> {
        self.channel.set_timeout(HANDOVER_START_MS)?;
        let mut answer = Vec::new();
        loop {
            let (kind, body) = self.channel.receive()?;
            if kind == kind::DONE {
                return Ok(());
            }
            answer.clear();
            let question = Question::of_kind(kind);
            question.and_then(|it| donor.answer(it, body, &mut answer)).ok_or_else(malformed)?;
            self.channel.send(kind::ANSWER, &answer)?;
        }
    }
}
