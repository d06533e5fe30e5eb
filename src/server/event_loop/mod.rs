//! The one loop: poll, accept, serve, maintain.

mod handover;

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use libc::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGXFSZ};
use mio::{Events, Interest, Poll, Registry, Token, Waker};
use nix::time::ClockId;
use signal_hook_mio::v1_0::Signals;

use super::admission::{Admission, FIRST_LISTENER};
use super::handover::Successor;
use super::hub::{Donor, Hub};
use super::net::acceptor::Acceptor;
use super::net::busy_poll::BusyPoll;
use super::net::listener::Listener;
use super::net::metrics::MetricsPort;
use super::net::socket::Socket;
use super::net::transport::Readiness;
use super::net::udp::Udp;
use super::process::auth_file::read_credentials;
use super::process::systemd::Watchdog;
use crate::common::clock::Clock;
use crate::common::time::Now;
use crate::config::Config;
use crate::limits::{STOP_GRACE_MS, STOP_MS};
use crate::service::Service;
use crate::store::Store;
use handover::Handover;

const STOP: Token = Token(usize::MAX);
const SIGNALS: Token = Token(usize::MAX - 1);
const METRICS: Token = Token(usize::MAX - 2);
const HANDOVER: Token = Token(usize::MAX - 3);
const FIRST_UDP_SOCKET: usize = FIRST_LISTENER + (1 << 16);

pub enum Ended {
    Stopped(Store),
    /// The connections have passed, and the items have yet to.
    Succeeded(Successor, Donor),
}

pub struct EventLoop {
    poll: Poll,
    registry: Rc<Registry>,
    clock: Clock,
    hub: Hub<Socket>,
    admission: Admission,
    udp: Option<Udp>,
    metrics: MetricsPort,
    signals: Option<Signals>,
    pub watchdog: Option<Watchdog>,
    handover: Handover,
    /// Runs at each SIGHUP.
    pub check_settings: Box<dyn Fn()>,
    auth_file: Option<PathBuf>,
    busy_poll: BusyPoll,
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
        let registry = Rc::new(poll.registry().try_clone()?);
        service.certificate_loader = acceptor.refresher();
        Ok(EventLoop {
            admission: Admission::new(
                listeners,
                acceptor,
                registry.clone(),
                config.max_connections,
            )?,
            busy_poll: BusyPoll::new(&poll, config.busy_poll_micros),
            registry,
            poll,
            clock,
            hub: Hub::new(config, service),
            udp: None,
            metrics: MetricsPort::new(METRICS),
            signals: None,
            watchdog: None,
            handover: Handover::default(),
            check_settings: Box::new(|| {}),
            auth_file: config.auth_file.clone(),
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

    /// Serves until a successor takes over, or until it is told to stop and has sent what it owes.
    pub fn run(mut self) -> io::Result<Ended> {
        let mut events = Events::with_capacity(256);
        let mut timeout = Some(Duration::ZERO);
        while !self.hub.is_stopping() || self.handover.is_arriving() {
            let (start, now) = self.poll(&mut events, timeout)?;
            if !events.is_empty() || self.next_work_ms().is_some_and(|at| at <= now.uptime_ms) {
                let end = self.turn(&events, start, now);
                if !events.is_empty() {
                    self.busy_poll.note_turn(
                        events.iter().map(|event| event.token().0),
                        start,
                        end,
                    );
                }
            }
            if self.handover.due_ms().is_some_and(|at| at <= now.uptime_ms)
                && let Some((successor, description)) = self.step_handover(now)
            {
                return Ok(Ended::Succeeded(successor, self.hub.into_donor(description)));
            }
            timeout = match self.busy_poll.spins(start) {
                true => Some(Duration::ZERO),
                false => self
                    .next_work_ms()
                    .map(|at| Duration::from_millis(at.saturating_sub(now.uptime_ms))),
            };
        }
        self.finish(&mut events)?;
        let mut store = self.hub.service.store;
        store.set_time(self.clock.now());
        Ok(Ended::Stopped(store))
    }

    fn finish(&mut self, events: &mut Events) -> io::Result<()> {
        self.handover = Handover::default();
        self.hub.stay();
        self.admission.accept_all(&mut self.hub, &mut self.busy_poll, self.clock.now());
        self.admission.close()?;
        self.metrics = MetricsPort::new(METRICS);
        let stopped = Instant::now();
        while !self.hub.has_stopped() || self.udp.is_some() {
            let is_busy = self.next_work_ms() == Some(0);
            let (start, now) =
                self.poll(events, Some(Duration::from_millis(if is_busy { 0 } else { 2 })))?;
            self.turn(events, start, now);
            // The datagrams that have arrived run too.
            let is_drained = |udp: &mut Udp| udp.next_work_ms().is_none();
            let ms = (start - stopped).as_millis() as u64;
            self.udp.take_if(|udp| ms >= if is_drained(udp) { STOP_GRACE_MS } else { STOP_MS });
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
            _ => Ok((Instant::now(), self.clock.now())),
        }
    }

    #[inline]
    fn next_work_ms(&self) -> Option<u64> {
        if self.hub.has_turns_to_give() {
            return Some(0);
        }
        // It runs after every turn, and a chain of iterators takes twice the instructions.
        let times = [
            self.admission.due_ms(),
            self.hub.next_maintenance_ms(),
            self.watchdog.as_ref().map(Watchdog::due_ms),
            self.udp.as_ref().and_then(Udp::next_work_ms),
            self.metrics.due_ms(),
            self.handover.due_ms(),
        ];
        let earliest =
            times.into_iter().fold(u64::MAX, |at, time| at.min(time.unwrap_or(u64::MAX)));
        (earliest < u64::MAX).then_some(earliest)
    }

    /// Returns the time at which it ended.
    #[inline]
    fn turn(&mut self, events: &Events, start: Instant, now: Now) -> Instant {
        let cpu_start = self.times_turns_by_cpu.then(cpu_time);
        for event in events {
            match event.token() {
                STOP => self.hub.stop(),
                METRICS => self.metrics.note_event(),
                HANDOVER => self.handover.note_event(),
                SIGNALS => self.take_signals(),
                Token(token @ FIRST_UDP_SOCKET..) => {
                    self.udp.iter_mut().for_each(|udp| udp.note_readable(token - FIRST_UDP_SOCKET))
                }
                Token(token @ FIRST_LISTENER..) => self.admission.note_event(token),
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
        self.admission.accept_if_due(&mut self.hub, &mut self.busy_poll, now);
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

    fn take_signals(&mut self) {
        let pending: Vec<i32> = self.signals.iter_mut().flat_map(Signals::pending).collect();
        if pending.iter().any(|signal| [SIGINT, SIGTERM, SIGUSR1].contains(signal)) {
            self.hub.stop();
        }
        if pending.contains(&SIGHUP) {
            self.reload();
        }
    }

    fn reload(&mut self) {
        (self.check_settings)();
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
