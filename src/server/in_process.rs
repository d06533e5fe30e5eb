//! A real server on a thread of the calling process.

use std::io;
use std::net::SocketAddr;
use std::sync::mpsc;
use std::thread::JoinHandle;

use mio::Waker;

use super::assembly::{new_event_loop, new_store};
use super::error::{Context, StartError};
use super::event_loop::EventLoop;
use super::net::acceptor::Acceptor;
use super::net::inheritance::Inheritance;
use super::net::listener::Sockets;
use super::process::auth_file::credentials_for;
use crate::common::clock::Clock;
use crate::config::{self, Config, Environment, Invocation};
use crate::service::Service;

/// A server for tests, on a free loopback port. It stops when dropped.
///
/// ```
/// use std::io::{Read, Write};
///
/// let server = ebbcache::TestServer::start()?;
/// let mut stream = std::net::TcpStream::connect(server.address())?;
/// stream.write_all(b"get nothing\r\nquit\r\n")?;
/// let mut reply = String::new();
/// stream.read_to_string(&mut reply)?;
/// assert_eq!(reply, "END\r\n");
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct TestServer {
    address: SocketAddr,
    stopper: Waker,
    thread: Option<JoinHandle<()>>,
}

impl TestServer {
    /// Starts a server with the default settings.
    pub fn start() -> io::Result<TestServer> {
        TestServer::with_flags(&[])
    }

    /// Starts a server with flags of the `ebbcache` program, such as `["-m", "8"]`.
    ///
    /// Flags that concern the whole process or files that outlast it are refused: `-d`, `-e`,
    /// `-k`, `-P`, `-r`, `-s`, `-u`, `--cpu`, `--handover` and `-o drop_privileges`. No environment variable is read.
    pub fn with_flags(flags: &[&str]) -> io::Result<TestServer> {
        let invalid = |cause: String| io::Error::new(io::ErrorKind::InvalidInput, cause);
        let parsed =
            config::parse_in(&Environment::without_variables(), ["-p", "0"].iter().chain(flags));
        let config = match parsed.map_err(|error| invalid(error.to_string()))? {
            Invocation::Serve(config) if !concerns_the_process(&config) => *config,
            _ => return Err(invalid("these flags need the ebbcache program".into())),
        };
        let (report, started) = mpsc::channel();
        let thread =
            std::thread::Builder::new().name("ebbcache".into()).spawn(move || {
                match set_up(config) {
                    Ok((event_loop, address, stopper)) => {
                        let _ = report.send(Ok((address, stopper)));
                        let _ = event_loop.run().inspect_err(|cause| log::error!("{cause}"));
                    }
                    Err(cause) => _ = report.send(Err(cause)),
                }
            })?;
        let (address, stopper) =
            started.recv().map_err(io::Error::other)?.map_err(io::Error::other)?;
        Ok(TestServer { address, stopper, thread: Some(thread) })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for TestServer {
    fn drop(&mut self) {
        if let Some(thread) = self.thread.take().filter(|_| self.stopper.wake().is_ok()) {
            let _ = thread.join();
        }
    }
}

fn concerns_the_process(config: &Config) -> bool {
    let has_files =
        config.snapshot.is_some() || config.pid_file.is_some() || config.unix_socket.is_some();
    has_files
        || config.handover.is_some()
        || config.log_file.is_some()
        || config.is_daemon
        || config.locks_memory
        || config.allows_core_dumps
        || config.filters_system_calls
        || config.user.is_some()
        || config.cpu.is_some()
}

fn set_up(mut config: Config) -> Result<(EventLoop, SocketAddr, Waker), StartError> {
    let sockets = Sockets::bind(&mut config, &mut Inheritance::default())?;
    let address = sockets.streams.first().and_then(|listener| listener.address);
    let address = address.ok_or_else(|| StartError::new("no TCP listener"))?;
    let credentials = credentials_for(&config)?;
    let acceptor = Acceptor::new(&config).map_err(StartError::new)?;
    let clock = Clock::start();
    let mut service = Service::new(new_store(&config, &clock)?, &config, credentials);
    service.store.fault_in(&mut || {});
    let event_loop = new_event_loop(&config, service, sockets, acceptor, clock)?;
    let stopper = event_loop.stopper().context("cannot poll")?;
    Ok((event_loop, address, stopper))
}
