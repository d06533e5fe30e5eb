//! The open connections, as `stats conns` lists them.

use std::rc::Rc;

use slab::Slab;

use super::stats::Table;
use crate::time::Now;

const LISTED_PER_STEP: usize = 128;

pub struct Peer {
    /// None for a Unix socket.
    pub address: Option<std::net::SocketAddr>,
    /// Such as `tcp:127.0.0.1:11211`.
    pub listener: Rc<str>,
}

#[derive(Default)]
pub struct Peers(Slab<(Peer, u32)>);

impl Peers {
    pub fn add(&mut self, peer: Peer, now: Now) -> usize {
        self.0.insert((peer, now.uptime_secs() as u32))
    }

    pub fn remove(&mut self, id: usize) {
        self.0.remove(id);
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn note_activity(&mut self, id: usize, now: Now) {
        self.0[id].1 = now.uptime_secs() as u32;
    }

    /// True when the list is complete.
    pub fn list_some(&self, next_id: &mut usize, mut table: Table, now: Now) -> bool {
        let ids = *next_id..*next_id + LISTED_PER_STEP;
        *next_id = ids.end;
        for (id, (peer, active_secs)) in ids.filter_map(|id| Some((id, self.0.get(id)?))) {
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
        let is_complete = *next_id >= self.0.capacity();
        if is_complete {
            table.end();
        }
        is_complete
    }
}
