//! The open connections, as `stats conns` lists them.

use std::rc::Rc;

use super::table::Table;
use crate::common::time::Now;

const LISTED_PER_STEP: usize = 128;

pub struct Peer {
    /// None for a Unix socket.
    pub address: Option<std::net::SocketAddr>,
    /// Such as `tcp:127.0.0.1:11211`.
    pub listener: Rc<str>,
}

/// By id, each with the uptime second of its last request.
#[derive(Default)]
pub struct Peers {
    places: Vec<Option<(Peer, u32)>>,
    count: usize,
}

impl Peers {
    pub fn add(&mut self, id: usize, peer: Peer, now: Now) {
        self.places.resize_with(self.places.len().max(id + 1), || None);
        self.places[id] = Some((peer, now.uptime_secs() as u32));
        self.count += 1;
    }

    pub fn remove(&mut self, id: usize) {
        self.count -= usize::from(self.places.get_mut(id).and_then(Option::take).is_some());
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn get(&self, id: usize) -> Option<&Peer> {
        self.places.get(id)?.as_ref().map(|(peer, _)| peer)
    }

    #[inline]
    pub fn note_activity(&mut self, id: usize, now: Now) {
        if let Some(Some((_, active_secs))) = self.places.get_mut(id) {
            *active_secs = now.uptime_secs() as u32;
        }
    }

    /// True when the list is complete.
    pub fn list_some(&self, next_id: &mut usize, mut table: Table, now: Now) -> bool {
        let ids = *next_id..*next_id + LISTED_PER_STEP;
        *next_id = ids.end;
        for (id, (peer, active_secs)) in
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
        }
        let is_complete = *next_id >= self.places.len();
        if is_complete {
            table.end();
        }
        is_complete
    }
}
