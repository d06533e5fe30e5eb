//! Runs requests against the store and picks the replies. Takes bytes and `now`, and gives bytes.

mod commands;
mod datagrams;
mod handover;
mod job;
mod login;
mod observe;
mod output;
mod run;
mod session;
mod stats;
#[cfg(any(test, fuzzing))]
pub mod test_peer;
#[cfg(test)]
mod tests;

pub use datagrams::DatagramRun;
pub use handover::{Arrival, PassedSession, Predecessor, Question, Transition};
pub use login::Credentials;
pub use output::{LargeValues, Output};
pub use session::{Ending, Session, Stop};
pub use stats::metrics::Scrape;
pub use stats::peers::Peer;
pub use stats::traffic::Traffic;

use crate::common::time::Now;
use crate::config::Config;
use crate::limits::ITEM_LIMIT_OVERHEAD_BYTES;
use crate::protocol::{Limits, Protocol};
use crate::store::{Incoming, Store};
use observe::Observer;
use stats::detail::Detail;
use stats::latency::Latency;
use stats::peers::Peers;

pub struct Service {
    pub store: Store,
    pub traffic: Traffic,
    pub latency: Latency,
    pub transition: Transition,
    /// Then a new one may not pass them.
    pub has_waiting_uploads: bool,
    pub certificate_loader: Box<dyn Fn() -> Result<(), String>>,
    certificates_read_secs: u64,
    config: Config,
    limits: Limits,
    credentials: Option<Credentials>,
    peers: Peers,
    detail: Detail,
    observer: Observer,
    verbosity: u32,
    /// While an upload's request runs: the start of its value unless that was given up, and the
    /// length of that.
    arrived: Option<(Option<Incoming>, usize)>,
    /// While a request runs: its key, if it is a set whose value was not taken in.
    outdated: Option<Box<[u8]>>,
}

impl Service {
    pub fn new(store: Store, config: &Config, credentials: Option<Credentials>) -> Service {
        let mut service = Service {
            store,
            traffic: Traffic::default(),
            latency: Latency::default(),
            transition: Transition::None,
            has_waiting_uploads: false,
            certificate_loader: Box::new(|| Ok(())),
            certificates_read_secs: 0,
            config: config.clone(),
            limits: Limits::new(config.store.item_limit_bytes - ITEM_LIMIT_OVERHEAD_BYTES),
            credentials,
            peers: Peers::default(),
            detail: Detail::new(config.detail_delimiter),
            observer: Observer::new(config.store.seed),
            verbosity: config.verbosity,
            arrived: None,
            outdated: None,
        };
        service.update_observer();
        service
    }

    /// Logs out the connections whose user or password is gone.
    pub fn replace_credentials(&mut self, credentials: Credentials) {
        let revoked = self.peers.revoke_logins(|login| !credentials.still_accept(login));
        self.credentials = Some(credentials);
        if revoked > 0 {
            log::info!(
                "{revoked} connections must log in again, as their user or password is gone"
            );
        }
    }

    /// `id` is small, and no other open session has it. The caller owes [`Service::close`].
    pub fn open(&mut self, id: usize, protocol: Protocol, peer: Peer, now: Now) -> Session {
        self.traffic.connections_opened += 1;
        self.peers.add(id, peer, now);
        self.observe_opening(id, now);
        if self.verbosity > 1 {
            log::info!("connection {id} opened");
        }
        Session { is_logged_in: self.credentials.is_none(), ..Session::new(id, protocol) }
    }

    pub fn close(&mut self, session: Session, ending: Ending) {
        if self.verbosity > 1 {
            log::info!("connection {} closed: {}", session.id, ending.describe());
        }
        self.traffic.idle_kicks += u64::from(ending == Ending::Idle);
        self.traffic.stalled_kicks += u64::from(ending == Ending::GivenUp);
        self.observe_closing(&session, ending);
        self.peers.remove(session.id);
        if let Some(value) = session.upload.and_then(|upload| upload.value) {
            value.end(&mut self.store);
        }
    }

    pub fn peer(&self, id: usize) -> Option<&Peer> {
        self.peers.get(id)
    }
}
