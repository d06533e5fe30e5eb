//! A whole session: connecting, filling the cache, warming it up, and the run that counts.

use std::net::ToSocketAddrs;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use ebbcache::internal::{Node, nodes};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Pid;
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::engine::{Engine, Stop};
use crate::link::{DatagramLink, Link, StreamLink};
use crate::options::{Options, Plan, settings};
use crate::report::Report;
use crate::tally::Tally;
use crate::workload::Workload;

type Error = Box<dyn std::error::Error>;

/// The last phase that ran.
struct Outcome {
    phase: &'static str,
    tally: Tally,
    stop: Option<Stop>,
    server_cpu: Option<Duration>,
}

/// A session that stops early has a report too.
pub fn run(options: &Options) -> Result<(Report, Option<Stop>), Error> {
    let mut workload = Workload::new(options)?;
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    let servers = nodes(options.server.clone().build()?);
    let [server] = &servers[..] else { return Err("give one server".into()) };
    let settings = settings(options, &server.address.to_string(), workload.trace());
    let Outcome { phase, tally, stop, server_cpu } = run_phases(options, server, &mut workload)?;
    let stop = stop.or_else(|| {
        let is_unanswered = tally.requests() == 0 && tally.lost > 0;
        is_unanswered.then(|| Stop::Failure("no datagram was answered".into()))
    });
    let ended_early = stop.as_ref().map(|stop| match stop {
        Stop::Signal(_) => format!("interrupted while {phase}"),
        Stop::Failure(cause) => format!("while {phase}, {cause}"),
    });
    Ok((Report { settings, plan: options.plan, tally, server_cpu, ended_early }, stop))
}

fn run_phases(options: &Options, server: &Node, workload: &mut Workload) -> Result<Outcome, Error> {
    let datagram_links = if options.uses_udp { open_udp(options, server)? } else { Vec::new() };
    // Filling takes connections also before a run over UDP, so that every key arrives.
    let connections = match (options.uses_udp, options.prefills) {
        (false, _) => options.connections,
        (true, prefills) => prefills.into(),
    };
    let connect = |number| match server.open() {
        Ok(connection) => Ok(StreamLink::new(connection.into_stream())),
        Err(error) if number == 1 => Err(error.to_string()),
        Err(error) => Err(format!("connection {number} of {connections}: {error}")),
    };
    let stream_links = (1..=connections).map(connect).collect::<Result<_, _>>()?;
    let signal = Arc::new(AtomicUsize::new(0));
    for number in [SIGINT, SIGTERM] {
        signal_hook::flag::register_usize(number, signal.clone(), number as usize)?;
    }
    let mut engine = Engine::new(stream_links, options, &signal)?;
    if options.prefills {
        let (mut filling, plan) = Workload::prefill(options);
        let filled = run_phase("filling", &mut engine, &mut filling, &plan, options)?;
        match (&filled.stop, &filled.tally.first_problem) {
            (Some(_), _) => return Ok(filled),
            (None, Some(problem)) => return Err(format!("cannot fill the cache: {problem}").into()),
            (None, None) => {}
        }
    }
    if options.uses_udp {
        warm_up_and_run(Engine::new(datagram_links, options, &signal)?, workload, options)
    } else {
        warm_up_and_run(engine, workload, options)
    }
}

fn open_udp(options: &Options, server: &Node) -> Result<Vec<DatagramLink>, Error> {
    let name = server.address.to_string();
    let found = name.to_socket_addrs().map_err(|error| format!("--udp to {name}: {error}"))?;
    // Nothing tells which of a name's addresses listens, and servers default to IPv4.
    let address = found.min_by_key(|address| address.is_ipv6()).ok_or("the name has no address")?;
    Ok((0..options.connections).map(|_| DatagramLink::open(address)).collect::<Result<_, _>>()?)
}

fn warm_up_and_run(
    mut engine: Engine<impl Link>,
    workload: &mut Workload,
    options: &Options,
) -> Result<Outcome, Error> {
    let plan = Plan { duration: None, requests: Some(options.warm_up), ..options.plan };
    let warmed = run_phase("warming up", &mut engine, workload, &plan, options)?;
    if warmed.stop.is_some() {
        return Ok(warmed);
    }
    let mut outcome = run_phase("running", &mut engine, workload, &options.plan, options)?;
    // What went wrong is never left out of the count.
    outcome.tally.errors += warmed.tally.errors;
    outcome.tally.wrong_values += warmed.tally.wrong_values;
    outcome.tally.first_problem = warmed.tally.first_problem.or(outcome.tally.first_problem);
    Ok(outcome)
}

fn run_phase(
    phase: &'static str,
    engine: &mut Engine<impl Link>,
    workload: &mut Workload,
    plan: &Plan,
    options: &Options,
) -> Result<Outcome, Error> {
    // Of all its threads, in the kernel and outside.
    let cpu = |pid| nix::time::clock_getcpuclockid(Pid::from_raw(pid))?.now().map(Duration::from);
    let before = options.server_pid.map(cpu).transpose();
    let before = before.map_err(|error| format!("--server-pid: {error}"))?;
    let (tally, stop) = engine.run(phase, workload, plan);
    let after = options.server_pid.and_then(|pid| cpu(pid).ok());
    let server_cpu = after.zip(before).and_then(|(after, before)| after.checked_sub(before));
    Ok(Outcome { phase, tally, stop, server_cpu })
}
