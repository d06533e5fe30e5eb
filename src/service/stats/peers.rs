//! The open connections, as `stats conns` lists them, and their logins.

use std::rc::Rc;

use super::table::Table;
use crate::common::time::Now;
use crate::config::Login;
use crate::service::observe::Escaped;

const LISTED_PER_STEP: usize = 128;

pub struct Peer {
    /// None for a Unix socket.
    pub address: Option<std::net::SocketAddr>,
    /// Such as `tcp:127.0.0.1:11211`.
    pub listener: Rc<str>,
}

struct Place {
    peer: Peer,
    /// The uptime second of its last request.
    active_secs: u32,
    login: Option<Box<Login>>,
    /// Its session has yet to hear that its login is gone.
    is_revoked: bool,
}

/// By id.
#[derive(Default)]
pub struct Peers {
    places: Vec<Option<Place>>,
    count: usize,
}

impl Peers {
    pub fn add(&mut self, id: usize, peer: Peer, now: Now) {
        self.places.resize_with(self.places.len().max(id + 1), || None);
        let active_secs = now.uptime_secs() as u32;
        self.places[id] = Some(Place { peer, active_secs, login: None, is_revoked: false });
        self.count += 1;
    }

    pub fn remove(&mut self, id: usize) {
        self.count -= usize::from(self.places.get_mut(id).and_then(Option::take).is_some());
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn get(&self, id: usize) -> Option<&Peer> {
        self.places.get(id)?.as_ref().map(|place| &place.peer)
    }

    #[inline]
    pub fn note_activity(&mut self, id: usize, now: Now) {
        if let Some(Some(place)) = self.places.get_mut(id) {
            place.active_secs = now.uptime_secs() as u32;
        }
    }

    pub fn note_login(&mut self, id: usize, login: Login) {
        if let Some(Some(place)) = self.places.get_mut(id) {
            place.login = Some(login.into());
        }
    }

    pub fn login(&self, id: usize) -> Option<&Login> {
        self.places.get(id)?.as_ref()?.login.as_deref()
    }

    pub fn revoke(&mut self, id: usize) {
        if let Some(Some(place)) = self.places.get_mut(id) {
            place.is_revoked = true;
        }
    }

    /// Returns how many there were.
    pub fn revoke_logins(&mut self, is_gone: impl Fn(&Login) -> bool) -> usize {
        let mut count = 0;
        for place in self.places.iter_mut().flatten() {
            if place.login.take_if(|login| is_gone(login)).is_some() {
                place.is_revoked = true;
                count += 1;
            }
        }
        count
    }

    /// True once after the connection's login was revoked.
    #[inline]
    pub fn take_revocation(&mut self, id: usize) -> bool {
        let place = self.places.get_mut(id).and_then(Option::as_mut);
        place.is_some_and(|place| std::mem::take(&mut place.is_revoked))
    }

    /// True when the list is complete.
    pub fn list_some(&self, next_id: &mut usize, mut table: Table, now: Now) -> bool {
        let ids = *next_id..*next_id + LISTED_PER_STEP;
        *next_id = ids.end;
        for (id, Place { peer, active_secs, login, .. }) in
            ids.filter_map(|id| Some((id, self.places.get(id)?.as_ref()?)))
        {
            let idle_secs = now.uptime_secs() as u32 - active_secs;
            let address = match peer.address {
                Some(address) if address.is_ipv6() => format!("tcp6:{address}"),
                Some(address) => format!("tcp:{address}"),
                None => peer.listener.to_string(),
            };
            table.add(format_args!("{id}:addr"), address);
            table.add(format_args!("{id}:listen_addr"), &peer.listener);
            table.add(
                format_args!("{id}:state"),
                if idle_secs == 0 { "conn_parse_cmd" } else { "conn_waiting" },
            );
            table.add(format_args!("{id}:secs_since_last_cmd"), idle_secs);
            if let Some(login) = login {
                table.add(format_args!("{id}:user"), Escaped(&login.user));
            }
        }
        let is_complete = *next_id >= self.places.len();
        if is_complete {
            table.end();
        }
        is_complete
    }
}
