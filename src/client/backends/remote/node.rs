//! One server, as the command-line tools see it.

use std::collections::BTreeMap;

use super::address::Address;
use super::connection::Connection;
use super::dialogue::Stats;
use super::exchange::{Effort, run_one};
use super::server::Server;
use super::wire::Failure;
use crate::client::{Error, Result};

#[derive(Debug)]
pub struct Node {
    pub address: Address,
    server: Server,
}

impl Node {
    pub(super) fn like(server: &Server) -> Node {
        let address = server.address.clone();
        Node { server: Server::new(address.clone(), server.settings.clone()), address }
    }

    /// A connection of the caller's own, logged in.
    pub fn open(&self) -> Result<Connection> {
        self.server.connect().map_err(|failure| self.explain(failure))
    }

    pub fn speaks_meta(&self) -> Result<bool> {
        self.server.speaks_meta()
    }

    pub fn explain(&self, failure: Failure) -> Error {
        self.server.explain(failure)
    }

    /// `group` is empty, or a word such as `settings`.
    pub fn stats(&mut self, group: &str) -> Result<BTreeMap<String, String>> {
        Ok(run_one(&self.server, Stats { group, ..Stats::default() }, Effort::Once)?.found)
    }
}
