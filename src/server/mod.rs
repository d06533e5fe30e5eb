//! The loop, listeners, connections, buffers, the clock and the process.

mod connection;
mod error;
mod event_loop;
mod hub;
mod in_process;
mod net;
mod process;
mod schedule;
#[cfg(test)]
mod tests;
mod throttle;

use std::io::Write;
use std::ops::ControlFlow;
use std::path::Path;
use std::process::ExitCode;

pub use in_process::TestServer;

use crate::clock::Clock;
use crate::config::{self, Config, Invocation};
use crate::service::{Credentials, Service};
use crate::store::Store;
use error::{Context, StartError};
use event_loop::EventLoop;
use net::acceptor::Acceptor;
use net::listener::{Listener, Sockets};
use process::snapshot_file::SnapshotFile;

/// The whole `ebbcache` program.
pub fn main() -> ExitCode {
    process::logger::install();
    let ended = match config::parse(std::env::args_os().skip(1)) {
        Ok(Invocation::Print(text)) => {
            let _ = std::io::stdout().write_all(text.as_bytes());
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
    let parent = config.is_daemon.then(process::fork_into_background).transpose()?;
    process::prepare(&mut config)?;
    let credentials = config.auth_file.as_deref().map(read_credentials).transpose()?;
    let acceptor = Acceptor::new(&config).map_err(StartError::new)?;
    let mut sockets = Sockets::bind(&mut config)?;
    let pid_file = config.pid_file.as_deref().map(process::PidFile::open).transpose()?;
    // Root may be needed for all of the above. The files below must belong to the user.
    process::become_user(config.user.as_deref())?;
    sockets.bind_unix(&config)?;
    let snapshot = config.snapshot.as_deref().map(SnapshotFile::lock).transpose()?;

    let clock = Clock::start();
    let mut store = new_store(&config, &clock)?;
    let progress = &mut || ControlFlow::Continue(());
    let loaded = snapshot.as_ref().map(|file| file.load_into(&mut store, progress)).transpose()?;
    let restored = match loaded {
        Some(ControlFlow::Break(())) => return Ok(()),
        Some(ControlFlow::Continue(restored)) => restored,
        None => Default::default(),
    };
    let banner = sockets.describe();
    if credentials.is_none() && sockets.streams.iter().any(Listener::is_open_to_strangers) {
        config
            .notices
            .push("warning: listening beyond loopback without authentication; see -Y".into());
    }
    let mut service = Service::new(store, &config, credentials);
    service.traffic.restored = restored;
    let mut event_loop = new_event_loop(&config, service, sockets, acceptor, clock)?;
    event_loop.handle_signals().context("cannot handle signals")?;
    let pid_file = pid_file.map(process::PidFile::write).transpose()?;
    // Last, so that a start that fails leaves it usable.
    snapshot.as_ref().map(SnapshotFile::retire).transpose()?;

    log::info!("listening on {banner}");
    config.notices.iter().for_each(|notice| log::warn!("{notice}"));
    process::announce_ready(parent);
    let store = event_loop.run().context("cannot poll")?;
    let saved = snapshot.map_or(Ok(()), |snapshot| snapshot.save(&store, progress));
    drop(pid_file);
    saved
}

/// From here on, connections are accepted.
fn new_event_loop(
    config: &Config,
    service: Service,
    sockets: Sockets,
    acceptor: Acceptor,
    clock: Clock,
) -> Result<EventLoop, StartError> {
    sockets.listen(config.backlog)?;
    EventLoop::new(config, service, sockets.streams, acceptor, clock).context("cannot poll")
}

fn new_store(config: &Config, clock: &Clock) -> Result<Store, StartError> {
    Store::new(config.store.clone(), clock.now()).context("cannot reserve the memory for -m")
}

fn read_credentials(path: &Path) -> Result<Credentials, StartError> {
    let file = std::fs::read(path).map_err(|error| error.to_string());
    file.and_then(|file| Credentials::parse(&file))
        .context(format_args!("cannot use the auth file {path:?}"))
}
