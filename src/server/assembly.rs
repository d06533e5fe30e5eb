//! Puts a server together, for the program and for `TestServer` alike.

use super::error::{Context, StartError};
use super::event_loop::EventLoop;
use super::net::acceptor::Acceptor;
use super::net::listener::Sockets;
use crate::common::clock::Clock;
use crate::config::Config;
use crate::service::Service;
use crate::store::Store;

pub fn new_store(config: &Config, clock: &Clock) -> Result<Store, StartError> {
    Store::new(config.store.clone(), clock.now()).context("cannot reserve the memory for -m")
}

/// From here on, connections are accepted.
pub fn new_event_loop(
    config: &Config,
    service: Service,
    sockets: Sockets,
    mut acceptor: Acceptor,
    clock: Clock,
) -> Result<EventLoop, StartError> {
    sockets.streams.iter().for_each(|listener| acceptor.prepare(listener));
    sockets.listen(config.backlog)?;
    let mut event_loop =
        EventLoop::new(config, service, sockets.streams, acceptor, clock).context("cannot poll")?;
    event_loop.serve_udp(&sockets.datagrams).context("cannot poll")?;
    event_loop.serve_metrics_on(&sockets.metrics).context("cannot poll")?;
    Ok(event_loop)
}
