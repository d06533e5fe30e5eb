use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use ebbcache::TestServer;
use serde_json::Value;

pub const CLI: &str = env!("CARGO_BIN_EXE_ebbcache-cli");

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: Vec<u8>,
    pub errors: String,
}

impl Ran {
    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.out).unwrap()
    }
}

pub fn spawn(server: &str, line: &str) -> Child {
    let mut command = Command::new(CLI);
    command.args(shlex::split(line).unwrap()).env("EBBCACHE_SERVER", server);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

pub fn finish(mut child: Child, input: &[u8]) -> Ran {
    // A command that takes no input may have ended already.
    let _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    Ran {
        code: output.status.code().unwrap(),
        out: output.stdout,
        errors: String::from_utf8(output.stderr).unwrap(),
    }
}

pub fn run(server: &str, line: &str, input: &[u8]) -> Ran {
    finish(spawn(server, line), input)
}

pub fn json(server: &str, line: &str) -> Value {
    let ran = run(server, line, b"");
    serde_json::from_slice(&ran.out).expect(&ran.errors)
}

pub fn start() -> (TestServer, String) {
    start_with(&[])
}

pub fn start_with(flags: &[&str]) -> (TestServer, String) {
    let server = TestServer::with_flags(flags).unwrap();
    let address = server.address().to_string();
    (server, address)
}

/// An address at which no server is.
pub const NOWHERE: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/no-such-socket");

/// As another client.
pub fn talk(server: &str, request: impl AsRef<[u8]>) -> String {
    let (mut stream, mut reply) = (TcpStream::connect(server).unwrap(), Vec::new());
    stream.write_all(&[request.as_ref(), b"quit\r\n"].concat()).unwrap();
    stream.read_to_end(&mut reply).unwrap();
    String::from_utf8_lossy(&reply).into()
}

/// A server that gives the first reply whose request starts the line, and else hangs up.
pub fn fake_server(replies: &'static [(&str, &str)]) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let serve = move |stream: TcpStream| {
        for line in BufReader::new(&stream).lines() {
            let line = line.ok()?;
            let (_, reply) = replies.iter().find(|(request, _)| line.starts_with(request))?;
            (&stream).write_all(reply.as_bytes()).ok()?;
        }
        Some(())
    };
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            std::thread::spawn(move || serve(stream));
        }
    });
    address
}

/// Each step is a command line, its exit code and its output.
pub fn check(server: &str, steps: &[(&str, i32, &str)]) {
    for &(line, code, out) in steps {
        let ran = run(server, line, b"");
        assert_eq!((ran.code, ran.text()), (code, out), "{line}: {}", ran.errors);
        assert_eq!(ran.errors.lines().count(), usize::from(code == 2), "{line}");
    }
}

/// Each step is a command line, and a part of the message with which it fails.
pub fn check_errors(server: &str, steps: &[(&str, &str)]) {
    for &(line, message) in steps {
        let ran = run(server, line, b"");
        assert!(ran.code == 2 && ran.errors.contains(message), "{line}: {ran:?}");
    }
}
