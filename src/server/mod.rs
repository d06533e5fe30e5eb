//! The loop, listeners, connections, buffers, the clock and the process.

mod budget;
mod buffer;
mod connection;
mod event_loop;
mod hub;
mod in_process;
mod net;
mod outbox;
mod process;
#[cfg(test)]
mod simulation;

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

pub use in_process::TestServer;

use crate::clock::Clock;
use crate::config::{self, Config, Invocation};
use crate::service::{Credentials, Service};
use crate::store::Store;
use event_loop::EventLoop;
use net::acceptor::Acceptor;
use net::listener::Listener;
use process::snapshot_file::SnapshotFile;

const BAD_FLAGS: u8 = 64;

/// The whole `ebbcache` program.
pub fn main() -> ExitCode {
    process::logger::install();
    let (cause, code) = match config::parse(std::env::args_os().skip(1)) {
        Ok(Invocation::Print(text)) => {
            let _ = std::io::stdout().write_all(text.as_bytes());
            return ExitCode::SUCCESS;
        }
        Ok(Invocation::Serve(config)) => match serve(*config) {
            Ok(()) => return ExitCode::SUCCESS,
            Err(cause) => (cause, ExitCode::FAILURE),
        },
        Err(cause) => (cause, ExitCode::from(BAD_FLAGS)),
    };
    log::error!("{cause}");
    code
}

fn serve(mut config: Config) -> Result<(), String> {
    let parent = config.is_daemon.then(process::fork_into_background).transpose()?;
    process::prepare(&mut config)?;
    let credentials = config.auth_file.as_deref().map(read_credentials).transpose()?;
    let acceptor = Acceptor::new(&config)?;
    let mut listeners = Listener::bind_tcp(&mut config)?;
    let pid_file = config.pid_file.as_deref().map(process::PidFile::open).transpose()?;
    // Root may be needed for all of the above. The files below must belong to the user.
    process::become_user(config.user.as_deref())?;
    listeners.extend(Listener::bind_unix(&config)?);
    let snapshot = config.snapshot.as_deref().map(SnapshotFile::lock).transpose()?;

    let clock = Clock::start();
    let mut store = new_store(&config, &clock)?;
    if let Some(snapshot) = &snapshot {
        snapshot.load_into(&mut store)?;
    }
    let banner = listeners.iter().map(Listener::describe).collect::<Vec<_>>().join(", ");
    if credentials.is_none()
        && listeners.iter().any(|listener| listener.is_open_to_strangers(&config))
    {
        config
            .notices
            .push("warning: listening beyond loopback without authentication; see -Y".into());
    }
    let service = Service::new(store, &config, credentials);
    let mut event_loop = EventLoop::new(&config, service, listeners, acceptor, clock)?;
    event_loop.handle_signals()?;
    let pid_file = pid_file.map(process::PidFile::write).transpose()?;
    // Last, so that a start that fails leaves it usable.
    snapshot.as_ref().map(SnapshotFile::retire).transpose()?;

    log::info!("listening on {banner}");
    config.notices.iter().for_each(|notice| log::warn!("{notice}"));
    process::announce_ready(parent);
    let store = event_loop.run()?;
    let saved = snapshot.map_or(Ok(()), |snapshot| snapshot.save(&store));
    drop(pid_file);
    saved
}

fn new_store(config: &Config, clock: &Clock) -> Result<Store, String> {
    Store::new(config.store.clone(), clock.now())
        .map_err(|error| format!("cannot reserve the memory for -m: {error}"))
}

fn read_credentials(path: &Path) -> Result<Credentials, String> {
    let file = std::fs::read(path).map_err(|error| error.to_string());
    file.and_then(|file| Credentials::parse(&file))
        .map_err(|cause| format!("cannot use the auth file {path:?}: {cause}"))
}
