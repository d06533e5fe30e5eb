//! The life of the `ebbcache` program, from its flags to its exit code.

use std::fs;
use std::io::Write;
use std::ops::ControlFlow;
use std::path::Path;
use std::process::ExitCode;

use socket2::Socket;

use super::assembly::{new_event_loop, new_store};
use super::error::{Context, StartError};
use super::net::acceptor::Acceptor;
use super::net::listener::Sockets;
use super::process::auth_file::credentials_for;
use super::process::held_signals::{self, HeldStops};
use super::process::pid_file::PidFile;
use super::process::snapshot_file::SnapshotFile;
use super::process::systemd::{self, Supervisor};
use super::process::{daemon, logger, private_tmp, resources, sandbox, user};
use crate::common::clock::Clock;
use crate::config::{self, Config, Environment, Invocation};
use crate::service::{Credentials, Service};

const TAKING_MEMORY: &str = "taking the memory of -m";

/// The whole `ebbcache` program.
pub fn main() -> ExitCode {
    held_signals::hold_reloads();
    logger::install();
    let ended = match config::parse_in(&Environment::of_process(), std::env::args_os().skip(1)) {
        Ok(Invocation::Print(text)) => {
            let _ = std::io::stdout().write_all(text.as_bytes());
            Ok(())
        }
        Ok(Invocation::Check(config)) => {
            config.notices.iter().for_each(|notice| log::warn!("{notice}"));
            let _ = std::io::stdout().write_all(config.as_file().as_bytes());
            Ok(())
        }
        Ok(Invocation::Serve(config)) => serve(*config),
        Err(error) => Err(error.into()),
    };
    let Err(error) = ended else { return ExitCode::SUCCESS };
    log::error!("{error}");
    error.exit().into()
}

fn serve(mut config: Config) -> Result<(), StartError> {
    let passed = systemd::take_passed_sockets()?;
    let mut supervisor = Supervisor::from_environment();
    // systemd would take the parent's exit for the server's.
    let forks = config.is_daemon && !supervisor.is_present();
    let parent = forks.then(daemon::fork_into_background).transpose()?;
    let Claims { mut sockets, acceptor, credentials, mut pid_file } =
        claim_and_drop_root(&mut config, passed)?;

    let mut stops = HeldStops::new()?;
    sockets.bind_unix(&config)?;
    let snapshot = config.snapshot.as_deref().map(SnapshotFile::lock).transpose()?;
    let is_on_ram_disk = snapshot.as_ref().is_some_and(|snapshot| snapshot.is_on_ram_disk);
    let clock = Clock::start();
    let mut service = Service::new(new_store(&config, &clock)?, &config, credentials);
    // A file on a RAM disk has to give its memory up first.
    if !is_on_ram_disk {
        service.store.fault_in(&mut || supervisor.report_progress(TAKING_MEMORY));
    }
    if let Some(snapshot) = &snapshot {
        let loaded = snapshot.load_into(&mut service.store, &mut || {
            supervisor.report_progress("loading the snapshot");
            // A file that the load uses up must be saved again, so the stop waits for the loop.
            let must_stop = !is_on_ram_disk && stops.has_come();
            if must_stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        let ControlFlow::Continue(restored) = loaded else {
            log::info!("stopped while loading; the snapshot stays as it was");
            return Ok(());
        };
        service.traffic.restored = restored;
    }
    if is_on_ram_disk {
        service.store.fault_in(&mut || supervisor.report_progress(TAKING_MEMORY));
    }

    let (banner, ports) = (banner(&sockets, &config), sockets.port_list());
    let exposures: Vec<String> = sockets.exposures(&config).collect();
    let mut event_loop = new_event_loop(&config, service, sockets, acceptor, clock)?;
    event_loop.handle_signals().context("cannot handle signals")?;
    event_loop.watchdog = supervisor.watchdog();
    stops.release();
    let unwritten = pid_file.as_mut().and_then(|file| file.write().err());
    // systemd knows the process without it.
    config.notices.extend(unwritten.filter(|_| !supervisor.is_present()));
    config.notices.extend(private_tmp::warnings(&config));
    config
        .notices
        .extend(config.port_file.as_deref().and_then(|path| write_ports(path, &ports).err()));
    config.filters_system_calls.then(sandbox::filter_system_calls).transpose()?;
    // Last, so that a start that fails leaves it usable.
    snapshot.as_ref().map(SnapshotFile::retire).transpose()?;

    log::info!("{banner}");
    config.notices.iter().chain(&exposures).for_each(|notice| log::warn!("{notice}"));
    supervisor.announce_ready();
    parent.into_iter().for_each(|parent| parent.release(config.verbosity));
    let store = event_loop.run().context("cannot poll")?;

    supervisor.announce_stop();
    snapshot.map_or(Ok(()), |snapshot| {
        resources::unlock_memory();
        snapshot.save(store, &mut || {
            supervisor.report_progress("saving the snapshot");
            ControlFlow::Continue(())
        })
    })
}

/// What it may take root to get. Files that are made later belong to the user of `-u`.
struct Claims {
    sockets: Sockets,
    acceptor: Acceptor,
    credentials: Option<Credentials>,
    pid_file: Option<PidFile>,
}

fn claim_and_drop_root(
    config: &mut Config,
    passed: Vec<(Socket, String)>,
) -> Result<Claims, StartError> {
    resources::claim(config)?;
    let credentials = credentials_for(config);
    let acceptor = Acceptor::new(config).map_err(StartError::new)?;
    let sockets =
        if passed.is_empty() { Sockets::bind(config) } else { Sockets::adopt(passed, config) }?;
    let pid_file = config.pid_file.as_deref().map(PidFile::reserve);
    let unopened_log =
        config.log_file.as_ref().filter(|path| logger::switch_to(path, false).is_err());
    if let Some(wanted) = &config.user {
        user::become_user(wanted, &mut config.notices)?;
    }
    if let Some(path) = unopened_log
        && let Err(error) = logger::switch_to(path, true)
    {
        config.notices.push(format!("the log stays here, as {path:?} cannot be written: {error}"));
    }
    if config.locks_memory {
        resources::lock_memory(config);
    }
    // Under Debian's unit, root cannot read what is the user's alone.
    let credentials = credentials.or_else(|_| credentials_for(config))?;
    Ok(Claims { sockets, acceptor, credentials, pid_file })
}

/// It ends with the addresses, from which scripts take the port.
fn banner(sockets: &Sockets, config: &Config) -> String {
    let reach = match config.has_default_address {
        true => "only this machine can connect (-l or EBBCACHE_LISTEN changes that); ",
        false => "",
    };
    format!("{reach}listening on {}", sockets.describe())
}

/// Test harnesses wait for this file, so it appears whole. An error is a warning.
fn write_ports(path: &Path, ports: &str) -> Result<(), String> {
    let mut draft = path.as_os_str().to_owned();
    draft.push(".lck");
    let written = fs::write(&draft, ports).and_then(|()| fs::rename(&draft, path));
    written.map_err(|error| format!("warning: cannot write the ports to {path:?}: {error}"))
}
