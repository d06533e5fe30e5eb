//! The one loop: poll, accept, serve, maintain.

use std::io::{self, ErrorKind, Read};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use libc::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGXFSZ};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token, Waker};
use nix::time::ClockId;
use signal_hook_mio::v1_0::Signals;

use super::hub::Hub;
use super::net::acceptor::Acceptor;
use super::net::listener::Listener;
use super::net::metrics::MetricsPort;
use super::net::socket::Socket;
use super::net::transport::Readiness;
use super::net::udp::Udp;
use super::process::auth_file::read_credentials;
use super::process::systemd::Watchdog;
use crate::clock::Clock;
use crate::config::Config;
use crate::limits::{ACCEPT_RETRY_MS, ACCEPTS_PER_TURN, STOP_MS};
use crate::protocol::Error;
use crate::service::{Peer, Service};
use crate::store::Store;
use crate::time::Now;

const STOP: Token = Token(usize::MAX);
const SIGNALS: Token = Token(usize::MAX - 1);
const METRICS: Token = Token(usize::MAX - 2);
/// Connections have the tokens below this.
const FIRST_LISTENER: usize = usize::MAX / 2;
const FIRST_UDP_SOCKET: usize = FIRST_LISTENER + (1 << 16);

pub struct EventLoop {
    poll: Poll,
    registry: Rc<Registry>,
    clock: Clock,
    hub: Hub<Socket>,
    acceptor: Acceptor,
    /// Each with the uptime at which to accept from it. An edge comes only once, so this is kept
    /// until the listener is drained.
    listeners: Vec<(Listener, Option<u64>)>,
    udp: Option<Udp>,
    metrics: MetricsPort,
    signals: Option<Signals>,
    pub watchdog: Option<Watchdog>,
    auth_file: Option<PathBuf>,
    max_connections: usize,
    busy_poll: Duration,
    times_turns_by_cpu: bool,
}

fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default()
}

impl EventLoop {
    pub fn new(
        config: &Config,
        mut service: Service,
        listeners: Vec<Listener>,
        acceptor: Acceptor,
        clock: Clock,
    ) -> io::Result<EventLoop> {
        let poll = Poll::new()?;
        for (listener, token) in listeners.iter().zip(FIRST_LISTENER..) {
            let source = &mut SourceFd(&listener.socket.as_raw_fd());
            poll.registry().register(source, Token(token), Interest::READABLE)?;
        }
        service.certificate_loader = acceptor.refresher();
        Ok(EventLoop {
            registry: Rc::new(poll.registry().try_clone()?),
            poll,
            clock,
            hub: Hub::new(config, service),
            acceptor,
            listeners: listeners.into_iter().map(|listener| (listener, None)).collect(),
            udp: None,
            metrics: MetricsPort::new(METRICS),
            signals: None,
            watchdog: None,
            auth_file: config.auth_file.clone(),
            max_connections: config.max_connections,
            busy_poll: Duration::from_micros(config.busy_poll_micros),
            times_turns_by_cpu: config.times_turns_by_cpu,
        })
    }

    pub fn serve_udp(&mut self, listeners: &[Listener]) -> io::Result<()> {
        self.udp = Udp::register(listeners, &self.registry, FIRST_UDP_SOCKET)?;
        Ok(())
    }

    pub fn handle_signals(&mut self) -> io::Result<()> {
        // With SIGXFSZ handled, a file size limit is an error that can be reported.
        let mut signals = Signals::new([SIGINT, SIGTERM, SIGUSR1, SIGHUP, SIGXFSZ])?;
        self.registry.register(&mut signals, SIGNALS, Interest::READABLE)?;
        self.signals = Some(signals);
        Ok(())
    }

    pub fn serve_metrics_on(&mut self, listeners: &[Listener]) -> io::Result<()> {
        listeners.iter().try_for_each(|listener| self.metrics.add(&listener.socket, &self.registry))
    }

    /// Waking it stops the loop.
    pub fn stopper(&self) -> io::Result<Waker> {
        Waker::new(&self.registry, STOP)
    }

    /// Serves until told to stop, sends the replies that are owed, and returns the store.
    pub fn run(mut self) -> io::Result<Store> {
        let mut events = Events::with_capacity(256);
        let mut timeout = Some(Duration::ZERO);
        let mut last_event = Instant::now();
        while !self.hub.is_stopping() {
            let (start, now) = self.poll(&mut events, timeout)?;
            let is_due = self.next_work_ms().is_some_and(|at| at <= now.uptime_ms);
            if is_due || !events.is_empty() {
                let end = self.turn(&events, start, now);
                last_event = if events.is_empty() { last_event } else { end };
            }
            timeout = match start.saturating_duration_since(last_event) < self.busy_poll {
                true => Some(Duration::ZERO),
                false => self
                    .next_work_ms()
                    .map(|at| Duration::from_millis(at.saturating_sub(now.uptime_ms))),
            };
        }
        self.finish(&mut events)?;
        let mut store = self.hub.service.store;
        store.set_time(self.clock.now());
        Ok(store)
    }

    /// A client that does not read holds up a stop for no longer than [`STOP_MS`].
    fn finish(&mut self, events: &mut Events) -> io::Result<()> {
        // Closed now, so that new clients are refused or queue for the next server.
        for (listener, _) in self.listeners.drain(..) {
            self.registry.deregister(&mut SourceFd(&listener.socket.as_raw_fd()))?;
        }
        self.udp = None;
        self.metrics = MetricsPort::new(METRICS);
        let deadline = Instant::now() + Duration::from_millis(STOP_MS);
        while self.hub.connections() > 0 && Instant::now() < deadline {
            // No event tells when a peer has received the last reply.
            let wait = Duration::from_millis(if self.hub.has_turns_to_give() { 0 } else { 2 });
            let (start, now) = self.poll(events, Some(wait))?;
            self.turn(events, start, now);
        }
        Ok(())
    }

    #[inline]
    fn poll(
        &mut self,
        events: &mut Events,
        timeout: Option<Duration>,
    ) -> io::Result<(Instant, Now)> {
        match self.poll.poll(events, timeout) {
            Err(error) if error.kind() != ErrorKind::Interrupted => Err(error),
            _ => {
                let start = Instant::now();
                Ok((start, self.clock.at(start)))
            }
        }
    }

    #[inline]
    fn next_work_ms(&self) -> Option<u64> {
        if self.hub.has_turns_to_give() {
            return Some(0);
        }
        self.listeners
            .iter()
            .filter_map(|(_, accept_at)| *accept_at)
            .chain(self.hub.next_maintenance_ms())
            .chain(self.watchdog.as_ref().map(Watchdog::due_ms))
            .chain(self.udp.as_ref().and_then(Udp::next_work_ms))
            .chain(self.metrics.due_ms())
            .min()
    }

    /// Returns the time at which it ended.
    #[inline]
    fn turn(&mut self, events: &Events, start: Instant, now: Now) -> Instant {
        let cpu_start = self.times_turns_by_cpu.then(cpu_time);
        for event in events {
            match event.token() {
                STOP => self.hub.stop(),
                METRICS => self.metrics.note_event(),
                SIGNALS => self.take_signals(),
                Token(token @ FIRST_UDP_SOCKET..) => {
                    self.udp.iter_mut().for_each(|udp| udp.note_readable(token - FIRST_UDP_SOCKET))
                }
                Token(token @ FIRST_LISTENER..) => {
                    _ = self.listeners[token - FIRST_LISTENER].1.get_or_insert(0)
                }
                Token(id) => {
                    let readiness = Readiness {
                        has_input: event.is_readable(),
                        has_room: event.is_writable()
                            || event.is_write_closed()
                            || event.is_error(),
                        ends_reads_early: event.is_read_closed()
                            || event.is_priority()
                            || event.is_error(),
                    };
                    self.hub.note_event(id, readiness);
                }
            }
        }
        self.hub.serve(now, || start.elapsed().as_micros() as u64);
        if let Some(udp) = &mut self.udp {
            udp.take_turn(&mut self.hub.service, now);
        }
        // After serving, so that connections which have ended make way for new ones.
        for index in 0..self.listeners.len() {
            if self.listeners[index].1.is_some_and(|at| at <= now.uptime_ms) {
                self.listeners[index].1 = self.accept_some(index, now);
            }
        }
        if self.metrics.due_ms().is_some_and(|at| at <= now.uptime_ms) {
            self.hub.service.store.set_time(now);
            self.metrics.serve(&self.hub.service, &self.registry, now.uptime_ms);
        }
        self.hub.maintain(now);
        self.watchdog.iter_mut().for_each(|watchdog| watchdog.feed_if_due(now));
        let end = Instant::now();
        let spent = cpu_start.map_or(end - start, |cpu_start| cpu_time().saturating_sub(cpu_start));
        self.hub.service.latency.record(spent.as_micros() as u64);
        end
    }

    /// Returns when to accept again without an event.
    fn accept_some(&mut self, index: usize, now: Now) -> Option<u64> {
        let listener = &self.listeners[index].0;
        for _ in 0..ACCEPTS_PER_TURN {
            let accepted = listener.socket.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC);
            let is_exhausted = |error: &io::Error| {
                matches!(
                    error.raw_os_error(),
                    Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM)
                )
            };
            let traffic = &mut self.hub.service.traffic;
            let was_paused = std::mem::replace(
                &mut traffic.is_accept_paused,
                accepted.as_ref().is_err_and(is_exhausted),
            );
            let (socket, address) = match accepted {
                Ok(accepted) => accepted,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => continue,
                Err(error) => {
                    if traffic.is_accept_paused && !was_paused {
                        traffic.accept_pauses += 1;
                        log::warn!("cannot accept connections for now: {error}");
                    }
                    return Some(now.uptime_ms + ACCEPT_RETRY_MS);
                }
            };
            if self.hub.connections() >= self.max_connections {
                self.hub.service.traffic.connections_rejected += 1;
                turn_away(socket);
            } else if let Ok(socket) =
                self.acceptor.adopt(socket, listener, &self.registry, Token(self.hub.next_id()))
            {
                let peer = Peer { address: address.as_socket(), listener: listener.name.clone() };
                self.hub.add(socket, listener.protocol, peer, now);
            }
        }
        Some(0)
    }

    fn take_signals(&mut self) {
        let pending: Vec<i32> = self.signals.iter_mut().flat_map(Signals::pending).collect();
        if pending.iter().any(|signal| [SIGINT, SIGTERM, SIGUSR1].contains(signal)) {
            self.hub.stop();
        }
        if !pending.contains(&SIGHUP) {
            return;
        }
        match self.auth_file.as_deref().map(read_credentials) {
            Some(Ok(credentials)) => {
                self.hub.service.replace_credentials(credentials);
                log::info!("reloaded the auth file");
            }
            Some(Err(cause)) => log::warn!("{cause}; the users stay as they were"),
            None => {}
        }
        self.hub.service.store.set_time(self.clock.now());
        if let Err(cause) = self.hub.service.refresh_certificates() {
            log::warn!("{cause}; the certificates stay as they were");
        }
    }
}

fn turn_away(mut socket: socket2::Socket) {
    let line = format!("{}\r\n", Error::TooManyConnections.line());
    let _ = socket.send_with_flags(line.as_bytes(), libc::MSG_NOSIGNAL);
    let _ = socket.shutdown(std::net::Shutdown::Write);
    // Unread input would turn the close into a reset.
    let _ = socket.read(&mut [0; 4096]);
}
