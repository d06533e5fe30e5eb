//! The real server program, on a free port.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::process::{Child, ChildStderr, Command, ExitStatus, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_ebbcache");

pub struct Server {
    pub child: Child,
    /// As the start-up line gives the first one.
    pub address: String,
    pub log: BufReader<ChildStderr>,
    /// Up to and with the start-up line.
    pub early_log: String,
}

fn connect(address: &str) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream
}

/// Sends all, half-closes, and reads to the end.
pub fn talk(address: &str, request: &[u8]) -> String {
    let (mut stream, mut reply) = (connect(address), Vec::new());
    stream.write_all(request).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    stream.read_to_end(&mut reply).unwrap();
    String::from_utf8_lossy(&reply).into()
}

impl Server {
    pub fn start(flags: &str) -> Server {
        Server::spawn(Command::new(PROGRAM).args(["-p", "0"]).args(flags.split_whitespace()))
    }

    pub fn spawn(command: &mut Command) -> Server {
        let mut server = Server::launch(command);
        server.wait_until_ready();
        server
    }

    pub fn launch(command: &mut Command) -> Server {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let log = BufReader::new(child.stderr.take().unwrap());
        Server { child, address: String::new(), log, early_log: String::new() }
    }

    pub fn wait_until_ready(&mut self) {
        self.early_log = self.log_until("listening on ");
        let addresses = self.early_log.split("listening on ").last().unwrap();
        self.address = addresses.split([',', ' ', '\n']).next().unwrap().into();
    }

    /// Waits for the server's end.
    pub fn rest_of_log(&mut self) -> String {
        std::io::read_to_string(&mut self.log).unwrap()
    }

    pub fn log_until(&mut self, text: &str) -> String {
        let mut log = String::new();
        while !log.contains(text) {
            assert!(self.log.read_line(&mut log).unwrap() > 0, "no {text:?} in: {log}");
        }
        log
    }

    pub fn connect(&self) -> TcpStream {
        connect(&self.address)
    }

    pub fn talk(&self, request: impl AsRef<[u8]>) -> String {
        talk(&self.address, request.as_ref())
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub fn stop(mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.child.wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}
