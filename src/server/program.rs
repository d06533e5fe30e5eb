//! The life of the `ebbcache` program, from its flags to its exit code.

use std::fs::{self, Permissions};
use std::io::Write;
use std::ops::ControlFlow;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::ExitCode;

use socket2::Socket;

use super::assembly::{new_event_loop, new_store};
use super::error::{Context, StartError};
use super::event_loop::Ended;
use super::handover::{self, Door, Takeover, Terms};
use super::net::acceptor::Acceptor;
use super::net::inheritance::{Inheritance, Role};
use super::net::listener::{Listener, Sockets};
use super::process::auth_file::credentials_for;
use super::process::held_signals::{self, HeldStops};
use super::process::pid_file::PidFile;
use super::process::snapshot_file::SnapshotFile;
use super::process::systemd::{self, Supervisor};
use super::process::{daemon, logger, private_tmp, resources, sandbox, user};
use crate::common::clock::Clock;
use crate::config::{self, Config, Environment, Invocation};
use crate::service::{Credentials, Service};
use crate::store::Store;
use crate::store::snapshot::Restored;

const TAKING_MEMORY: &str = "taking the memory of -m";

/// The whole `ebbcache` program.
pub fn main() -> ExitCode {
    held_signals::hold_reloads();
    logger::install();
    let environment = Environment::of_process();
    let ended = match config::parse_in(&environment, std::env::args_os().skip(1)) {
        Ok(Invocation::Print(text)) => {
            let _ = std::io::stdout().write_all(text.as_bytes());
            Ok(())
        }
        Ok(Invocation::Check(config)) => {
            config.notices.iter().for_each(|notice| log::warn!("{notice}"));
            let _ = std::io::stdout().write_all(config.as_file().as_bytes());
            Ok(())
        }
        Ok(Invocation::Serve(config)) => serve(*config, environment),
        Err(error) => Err(error.into()),
    };
    let Err(error) = ended else { return ExitCode::SUCCESS };
    log::error!("{error}");
    error.exit().into()
}

fn serve(mut config: Config, environment: Environment) -> Result<(), StartError> {
    let passed = systemd::take_passed_sockets()?;
    let mut supervisor = Supervisor::from_environment();
    let (identity, settings) = (handover::identity(&config), config.as_file());
    let taking_over =
        format!("cannot take over at {:?}", config.handover.clone().unwrap_or_default());
    let (takeover, mut offered) = match find_predecessor(&config).context(&taking_over)? {
        Some((it, _)) if config.is_reload && it.terms.identity == identity => {
            return it.ask_to_reload().context("cannot reload the running server");
        }
        Some((takeover, offered)) => (Some(takeover), offered),
        None if config.is_reload => return Err("no server listens there").context(taking_over),
        None => (None, Inheritance::default()),
    };
    let earlier = takeover.as_ref().map(|takeover| &takeover.terms);
    supervisor.inherit_feeding(earlier.map_or(0, |terms| terms.feeding_ms));
    // At a start, systemd would take the parent's exit for the server's. A reload waits for it.
    let forks = (config.is_daemon && !supervisor.is_present()) || config.is_reload;
    let parent = forks.then(daemon::fork_into_background).transpose()?;
    let passed = if passed.is_empty() { offered.take_passed() } else { passed };
    let passed_connections = earlier.map_or(0, |terms| terms.max_connections);
    resources::claim(&mut config, passed_connections)?;
    let Claims { mut sockets, acceptor, credentials, mut pid_file } =
        claim_and_drop_root(&mut config, passed, &mut offered)?;

    let mut stops = HeldStops::new()?;
    sockets.bind_unix(&config, &mut offered)?;
    let bind_door =
        |path| Listener::at_path(path, 0o600, config.protocol, offered.take_role(Role::Handover));
    let door = config.handover.as_deref().map(bind_door).transpose()?;
    let lock = |path| SnapshotFile::lock(path, offered.take_snapshot_lock());
    let snapshot = config.snapshot.as_deref().map(lock).transpose()?;
    let clock = Clock::start();
    let mut service = Service::new(new_store(&config, &clock)?, &config, credentials);
    if takeover.is_none() {
        let filled = fill(&mut service.store, snapshot.as_ref(), &mut supervisor, &mut stops)?;
        let ControlFlow::Continue(restored) = filled else {
            log::info!("stopped while loading; the snapshot stays as it was");
            return Ok(());
        };
        service.traffic.restored = restored;
    }

    let terms = Terms {
        started_ms: clock.started_ms(),
        max_connections: config.max_connections.max(passed_connections),
        feeding_ms: supervisor.feeding_ms(),
        identity,
    };
    let door = door.map(|it| new_door(it, &sockets, snapshot.as_ref(), terms)).transpose()?;
    let (banner, ports) = (banner(&sockets, &config), sockets.port_list());
    let exposures: Vec<String> = sockets.exposures(&config).collect();
    let mut event_loop = new_event_loop(&config, service, sockets, acceptor, clock)?;
    let dropped_files = offered.decline_the_rest(config.unix_socket.as_deref());
    event_loop.handle_signals().context("cannot handle signals")?;
    event_loop.watchdog = supervisor.watchdog();
    event_loop.check_settings = Box::new(move || name_changes(&settings, &environment));
    config.notices.extend(private_tmp::warnings(&config));
    config.filters_system_calls.then(sandbox::filter_system_calls).transpose()?;
    // Last, so that a start that fails leaves it usable.
    snapshot.as_ref().map(SnapshotFile::retire).transpose()?;
    if let Some(takeover) = takeover {
        let connections =
            event_loop.take_over(takeover, || stops.has_come()).context(taking_over)?;
        supervisor.announce_succession();
        log::info!("took over {connections} connections");
        dropped_files.iter().for_each(|path| _ = fs::remove_file(path));
        let mode = Permissions::from_mode(config.unix_mode);
        let unset =
            config.unix_socket.as_ref().and_then(|path| fs::set_permissions(path, mode).err());
        config.notices.extend(unset.map(|error| format!("warning: -a was not applied: {error}")));
    }
    stops.release();

    // This is the server now, so nothing more may end the start.
    let unopened = door.and_then(|door| event_loop.open_door(door).err());
    config
        .notices
        .extend(unopened.map(|error| format!("warning: --handover has no effect: {error}")));
    let unwritten = pid_file.as_mut().and_then(|file| file.write().err());
    // systemd knows the process without it.
    config.notices.extend(unwritten.filter(|_| !supervisor.is_present()));
    config
        .notices
        .extend(config.port_file.as_deref().and_then(|path| write_ports(path, &ports).err()));
    log::info!("{banner}");
    config.notices.iter().chain(&exposures).for_each(|notice| log::warn!("{notice}"));
    supervisor.announce_ready();
    let keeps_log = config.verbosity > 0 || supervisor.is_present();
    parent.into_iter().for_each(|parent| parent.release(keeps_log));
    end(event_loop.run().context("cannot poll")?, snapshot, supervisor)
}

fn find_predecessor(config: &Config) -> std::io::Result<Option<(Takeover, Inheritance)>> {
    let Some(path) = &config.handover else { return Ok(None) };
    let uid = config.user.as_deref().and_then(|wanted| user::find(wanted).1);
    Takeover::find(path, uid.map(|uid| uid.as_raw()))
}

/// Takes the memory of `-k` and `-L`, and loads the snapshot. A stop breaks that off.
fn fill(
    store: &mut Store,
    snapshot: Option<&SnapshotFile>,
    supervisor: &mut Supervisor,
    stops: &mut HeldStops,
) -> Result<ControlFlow<(), Restored>, StartError> {
    // A file on a RAM disk has to give its memory up first.
    let is_on_ram_disk = snapshot.is_some_and(|snapshot| snapshot.is_on_ram_disk);
    if !is_on_ram_disk {
        store.fault_in(&mut || supervisor.report_progress(TAKING_MEMORY));
    }
    let Some(snapshot) = snapshot else { return Ok(ControlFlow::Continue(Restored::default())) };
    let loaded = snapshot.load_into(store, &mut || {
        supervisor.report_progress("loading the snapshot");
        // A file that the load uses up must be saved again, so the stop waits for the loop.
        let must_stop = !is_on_ram_disk && stops.has_come();
        if must_stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    if is_on_ram_disk {
        store.fault_in(&mut || supervisor.report_progress(TAKING_MEMORY));
    }
    Ok(loaded)
}

fn new_door(
    listener: Listener,
    sockets: &Sockets,
    snapshot: Option<&SnapshotFile>,
    terms: Terms,
) -> Result<Door, StartError> {
    let task = "cannot prepare for a handover";
    let mut offered = sockets.duplicates().context(task)?;
    let lock = snapshot.map(|snapshot| snapshot.lock.try_clone()).transpose().context(task)?;
    offered.extend(lock.map(|lock| (Role::SnapshotLock, lock.into())));
    Door::new(listener, offered, terms)
}

fn end(
    ended: Ended,
    snapshot: Option<SnapshotFile>,
    mut supervisor: Supervisor,
) -> Result<(), StartError> {
    let store = match ended {
        Ended::Stopped(store) => store,
        Ended::Succeeded(successor, donor) => {
            // What is left here is never saved, as the successor may have gone on without it.
            drop(snapshot);
            successor.give_all(donor).context("the new server did not take all items")?;
            log::info!("handed over");
            return Ok(());
        }
    };
    supervisor.announce_stop();
    snapshot.map_or(Ok(()), |snapshot| {
        resources::unlock_memory();
        snapshot.save(store, &mut || {
            supervisor.report_progress("saving the snapshot");
            ControlFlow::Continue(())
        })
    })
}

/// A SIGHUP applies no setting, which whoever has just edited the file may not know.
fn name_changes(settings: &str, environment: &Environment) {
    match config::parse_in(environment, std::env::args_os().skip(1)) {
        Ok(Invocation::Serve(now)) => {
            let now = now.as_file();
            let changed = Vec::from_iter(Config::changed_flags(settings, &now));
            if !changed.is_empty() {
                let changed = changed.join(", ");
                log::warn!(
                    "warning: changed, but not applied by SIGHUP: {changed}; that takes a handover or a restart"
                );
            }
        }
        Ok(_) => {}
        Err(error) => {
            log::warn!("warning: the settings could not be used as they are now: {error}")
        }
    }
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
    offered: &mut Inheritance,
) -> Result<Claims, StartError> {
    let credentials = credentials_for(config);
    let acceptor = Acceptor::new(config).map_err(StartError::new)?;
    let sockets = if passed.is_empty() {
        Sockets::bind(config, offered)
    } else {
        Sockets::adopt(passed, config, offered)
    }?;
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
