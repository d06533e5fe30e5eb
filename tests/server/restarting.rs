//! The time between two servers: the load, passed sockets, and what systemd is told.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::{SIGHUP, SIGTERM};
use tempfile::{TempDir, tempdir};

use crate::process::{PROGRAM, Server};
use crate::{assert_answers, datagram, failure};

const PATIENCE: Duration = Duration::from_secs(30);

/// A snapshot that holds `k`.
fn snapshot() -> (TempDir, PathBuf) {
    // /tmp may be a RAM disk.
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = folder.path().join("cache");
    let server = Server::start(&format!("-e {}", path.display()));
    server.talk("ms k 2\r\nhi\r\n");
    assert!(server.stop(SIGTERM).success());
    (folder, path)
}

/// A lease on the snapshot, which keeps a server waiting at the start of its load.
pub struct StalledLoad(File);

impl StalledLoad {
    pub fn start(path: &Path, flags: &str) -> (StalledLoad, Server) {
        const F_SETSIG: i32 = 10;
        let lease = StalledLoad(File::open(path).unwrap());
        // The usual SIGIO would kill the tests.
        lease.control(F_SETSIG, libc::SIGURG);
        lease.control(libc::F_SETLEASE, libc::F_WRLCK);
        let server =
            Server::launch(Command::new(PROGRAM).arg("-e").arg(path).args(flags.split(' ')));
        let start = Instant::now();
        while lease.control(libc::F_GETLEASE, 0) == libc::F_WRLCK {
            assert!(start.elapsed() < PATIENCE, "the load did not begin");
            std::thread::sleep(Duration::from_millis(2));
        }
        (lease, server)
    }

    pub fn resume(self) {
        self.control(libc::F_SETLEASE, libc::F_UNLCK);
    }

    fn control(&self, command: i32, argument: i32) -> i32 {
        // SAFETY: these commands take no pointer, and the file is open.
        let result = unsafe { libc::fcntl(self.0.as_raw_fd(), command, argument) };
        assert!(result >= 0, "{}", std::io::Error::last_os_error());
        result
    }
}

#[test]
fn during_the_load_connections_are_refused_the_port_is_held_and_sighup_is_harmless() {
    let (_folder, path) = snapshot();
    // No other test can have this port on the next address.
    let neighbour = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("127.0.0.3:{}", neighbour.local_addr().unwrap().port());
    let (load, mut server) = StalledLoad::start(&path, &format!("-l {address}"));
    assert_eq!(TcpStream::connect(&address).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    assert!(failure(&format!("-l {address}")).contains("in use"));
    server.signal(SIGHUP);
    load.resume();
    server.wait_until_ready();
    assert_eq!(server.talk("mg k v\r\n"), "VA 2\r\nhi\r\n");
}

#[test]
fn a_stop_during_the_load_leaves_the_snapshot_whole() {
    let (folder, (_disk, path)) = (tempdir().unwrap(), snapshot());
    let (before, socket) = (fs::read(&path).unwrap(), folder.path().join("socket"));
    let flags = format!("-s {}", socket.display());
    let (load, mut server) = StalledLoad::start(&path, &flags);
    assert_eq!(UnixStream::connect(&socket).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    assert!(failure(&flags).contains("in use"));
    server.signal(SIGHUP);
    server.signal(SIGTERM);
    load.resume();
    assert!(server.rest_of_log().contains("stopped while loading"));
    assert!(server.child.wait().unwrap().success() && !socket.exists());
    assert_eq!(fs::read(&path).unwrap(), before);
}

#[test]
fn systemd_hears_of_the_load_the_living_loop_and_the_save_on_an_abstract_socket() {
    let (_folder, path) = snapshot();
    let name = format!("ebbcache-test-{}", std::process::id());
    let systemd = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = |wanted: &str| loop {
        let message = datagram(|space| systemd.recv(space)).expect(wanted);
        if let Some(rest) = message.strip_prefix(wanted.as_bytes()) {
            return String::from_utf8_lossy(rest).into_owned();
        }
    };
    let mut command = Command::new(PROGRAM);
    command.args(["-p", "0", "-e"]).arg(&path);
    let server = Server::spawn(
        command.env("NOTIFY_SOCKET", format!("@{name}")).env("WATCHDOG_USEC", "900000"),
    );
    assert!(hear("EXTEND_TIMEOUT_USEC=").contains("loading"));
    hear("READY=1\n");
    // With no client, and so no event.
    (0..3).for_each(|_| drop(hear("WATCHDOG=1\n")));
    server.signal(SIGTERM);
    hear("STOPPING=1\n");
    // Feeding the watchdog would cut the extension short.
    assert_eq!(hear("EXTEND_TIMEOUT_USEC="), "90000000\nSTATUS=saving the snapshot\n");
}

/// Passes two sockets as systemd does.
fn activation(first: impl AsFd, second: impl AsFd, flags: &str) -> Command {
    let script = format!("LISTEN_FDS=2 LISTEN_PID=$$ exec \"$0\" {flags} 3<&0 4<&1 <&2 >&2");
    let mut command = Command::new("sh");
    command.args(["-c", &script, PROGRAM]);
    command.stdin(first.as_fd().try_clone_to_owned().unwrap());
    command.stdout(second.as_fd().try_clone_to_owned().unwrap());
    command
}

#[test]
fn between_two_servers_connections_queue_on_the_passed_sockets() {
    let folder = tempdir().unwrap();
    let (path, flags) =
        (folder.path().join("socket"), format!("-e {}/cache", folder.path().display()));
    let (tcp, unix) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), UnixListener::bind(&path).unwrap());
    let address = tcp.local_addr().unwrap();
    let old = Server::spawn(&mut activation(&tcp, &unix, &flags));
    assert_eq!(
        old.early_log,
        format!("ebbcache: listening on {address}, unix:{}\n", path.display())
    );
    assert!(
        old.talk("ms k 2\r\nhi\r\nstats settings\r\n")
            .contains(&format!("tcpport {}\r", address.port()))
    );
    assert!(old.stop(SIGTERM).success());

    let (mut by_tcp, mut by_unix) =
        (TcpStream::connect(address).unwrap(), UnixStream::connect(&path).unwrap());
    by_tcp.write_all(b"mg k v\r\nquit\r\n").unwrap();
    let (_new, mut reply) = (Server::spawn(&mut activation(&tcp, &unix, &flags)), String::new());
    by_tcp.read_to_string(&mut reply).unwrap();
    assert_eq!(reply, "VA 2\r\nhi\r\n");
    assert_answers(&mut by_unix);
}

#[test]
fn a_passed_socket_takes_the_prefixes_of_its_port_and_is_never_guessed_at() {
    let [first, second] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [one, other] = [&first, &second].map(|socket| socket.local_addr().unwrap());
    let flags = format!("-l 'proto[line]:{one}'");
    let refused = activation(&first, &second, &flags).output().unwrap();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("name that address in -l"));
    assert_eq!(refused.status.code(), Some(1));
    let server = Server::spawn(&mut activation(&first, &second, &format!("{flags},{other}")));
    assert!(server.early_log.ends_with(&format!("{one} (line), {other}\n")));
}

#[test]
fn passed_sockets_serve_udp_but_not_beside_logins_and_metrics_by_their_name() {
    let (udp, http) =
        (UdpSocket::bind("127.0.0.1:0").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let refused = activation(&udp, &http, "-Y users").output().unwrap();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("UDP has no logins"));
    assert_eq!(refused.status.code(), Some(1));

    let client = UdpSocket::bind("127.0.0.1:0").unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    client.send_to(b"\0\x07\0\0\0\x01\0\0get k\r\n", udp.local_addr().unwrap()).unwrap();
    let _server = Server::spawn(activation(&udp, &http, "").env("LISTEN_FDNAMES", "cache:metrics"));
    assert_eq!(datagram(|space| client.recv(space)).unwrap(), b"\0\x07\0\0\0\x01\0\0END\r\n");
    let health = b"GET /health HTTP/1.1\r\nHost: cache\r\nConnection: close\r\n\r\n";
    assert!(
        crate::process::talk(&http.local_addr().unwrap().to_string(), health)
            .starts_with("HTTP/1.1 200")
    );
}
