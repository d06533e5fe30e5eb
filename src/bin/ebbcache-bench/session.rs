//! All that is done with one server: connecting, filling the cache, warming it up, and measuring.

use std::net::ToSocketAddrs;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use nix::unistd::Pid;

use crate::Error;
use crate::engine::{Engine, Stop};
use crate::link::{DatagramLink, StreamLink};
use crate::options::{Options, Plan, Protocol, Target, settings};
use crate::report::Report;
use crate::tally::Tally;
use crate::trace::Trace;
use crate::workload::Workload;

pub struct Session<'a> {
    options: &'a Options,
    target: &'a Target,
    workload: Workload,
    /// Filling takes a connection also before a run over UDP, so that every key arrives.
    streams: Engine<'a, StreamLink>,
    datagrams: Option<Engine<'a, DatagramLink>>,
    /// The warm-up's count. Its problems go into the next report.
    warm_up: Option<Tally>,
}

impl<'a> Session<'a> {
    /// `signal` is the number of a signal that asks for the end, or 0.
    pub fn open(
        options: &'a Options,
        target: &'a Target,
        signal: &'a AtomicUsize,
    ) -> Result<Session<'a>, Error> {
        let workload = Workload::new(options)?;
        let has_others = workload.trace().is_some_and(Trace::has_more_than_gets_and_sets);
        if target.protocol == Protocol::Resp && has_others {
            return Err("--protocol resp has only gets and sets, and the trace has more".into());
        }
        let (datagrams, connections) = if options.uses_udp {
            let links = open_udp(&target.address, options.connections)?;
            (Some(Engine::new(links, target.protocol, options, signal)?), options.prefills.into())
        } else {
            (None, options.connections)
        };
        let node = target.node(None)?;
        let connect = |number| match node.open() {
            Ok(connection) => Ok(StreamLink::new(connection.into_stream())),
            Err(error) if number == 1 => Err(error.to_string()),
            Err(error) => Err(format!("connection {number} of {connections}: {error}")),
        };
        let links = (1..=connections).map(connect).collect::<Result<_, _>>()?;
        let streams = Engine::new(links, target.protocol, options, signal)?;
        Ok(Session { options, target, workload, streams, datagrams, warm_up: None })
    }

    /// Fills the cache and warms it up. There is a report only if that stopped early.
    pub fn prepare(&mut self) -> Result<Option<Report>, Error> {
        if self.options.prefills {
            let (mut filling, plan) = Workload::prefill(self.options);
            let filled = self.run("filling", &plan, Some(&mut filling))?;
            match (&filled.stop, &filled.tally.first_problem) {
                (Some(_), _) => return Ok(Some(filled)),
                (None, Some(cause)) => return Err(format!("cannot fill the cache: {cause}").into()),
                (None, None) => {}
            }
        }
        let requests = Some(self.options.warm_up);
        let plan = Plan { duration: None, requests, ..self.options.plan };
        let warmed = self.run("warming up", &plan, None)?;
        if warmed.stop.is_some() {
            return Ok(Some(warmed));
        }
        self.warm_up = Some(warmed.tally);
        Ok(None)
    }

    /// A run that stops early has a report too. `phase` names the run in the progress.
    pub fn measure(&mut self, phase: &str, plan: &Plan) -> Result<Report, Error> {
        let mut report = self.run(phase, plan, None)?;
        let tally = &mut report.tally;
        if report.stop.is_none() && tally.requests() == 0 && tally.lost > 0 {
            report.stop = Some(Stop::Failure("no datagram was answered".into()));
        }
        // What went wrong is never left out of the count.
        if let Some(warm_up) = self.warm_up.take() {
            tally.errors += warm_up.errors;
            tally.wrong_values += warm_up.wrong_values;
            tally.first_problem = warm_up.first_problem.or(tally.first_problem.take());
        }
        Ok(report)
    }

    fn run(
        &mut self,
        phase: &str,
        plan: &Plan,
        filling: Option<&mut Workload>,
    ) -> Result<Report, Error> {
        // Of all its threads, in the kernel and outside.
        let cpu =
            |pid| nix::time::clock_getcpuclockid(Pid::from_raw(pid))?.now().map(Duration::from);
        let before = self.target.pid.map(cpu).transpose();
        let before = before.map_err(|error| format!("--server-pid: {error}"))?;
        let (tally, stop) = match (filling, &mut self.datagrams) {
            (Some(filling), _) => self.streams.run(phase, filling, plan),
            (None, Some(datagrams)) => datagrams.run(phase, &mut self.workload, plan),
            (None, None) => self.streams.run(phase, &mut self.workload, plan),
        };
        let after = self.target.pid.and_then(|pid| cpu(pid).ok());
        Ok(Report {
            settings: settings(self.options, Some(self.target), self.workload.trace()),
            phase: phase.into(),
            plan: *plan,
            tally,
            server_cpu: after.zip(before).and_then(|(after, before)| after.checked_sub(before)),
            stop,
        })
    }
}

fn open_udp(name: &str, sockets: usize) -> Result<Vec<DatagramLink>, Error> {
    let found = name.to_socket_addrs().map_err(|error| format!("--udp to {name}: {error}"))?;
    // Nothing tells which of a name's addresses listens, and servers default to IPv4.
    let address = found.min_by_key(|address| address.is_ipv6()).ok_or("the name has no address")?;
    Ok((0..sockets).map(|_| DatagramLink::open(address)).collect::<Result<_, _>>()?)
}
