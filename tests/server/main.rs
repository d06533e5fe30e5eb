//! The server as a process: flags, sockets, signals and files.

mod handover;
mod memory;
mod observing;
mod process;
mod restarting;
mod starting;
mod udp;

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::Command;

use nix::sys::signal::Signal::{self, SIGHUP, SIGINT, SIGKILL, SIGTERM, SIGUSR1};
use process::{PROGRAM, Server};
use tempfile::tempdir;

/// The one line that a start which fails prints last.
fn failure(flags: &str) -> String {
    let output =
        Command::new(PROGRAM).args(["-p", "0"]).args(flags.split_whitespace()).output().unwrap();
    assert!(!output.status.success());
    let log = String::from_utf8(output.stderr).unwrap();
    assert_eq!(log.lines().count(), 1, "{log}");
    log
}

fn with_limit(limit: &str, flags: &str) -> Server {
    Server::spawn(Command::new("sh").args([
        "-c",
        &format!("ulimit {limit}; exec \"$0\" -p 0 {flags}"),
        PROGRAM,
    ]))
}

/// After a stop and a continue, a call with a timeout fails, even without a signal handler.
fn datagram(recv: impl Fn(&mut [u8]) -> std::io::Result<usize>) -> std::io::Result<Vec<u8>> {
    let mut space = [0; 1400];
    loop {
        match recv(&mut space) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            outcome => return outcome.map(|len| space[..len].to_vec()),
        }
    }
}

fn assert_answers(stream: &mut (impl Read + Write)) {
    let mut reply = [0; 4];
    stream.write_all(b"mn\r\n").unwrap();
    stream.read_exact(&mut reply).unwrap();
    assert_eq!(&reply, b"MN\r\n");
}

#[test]
fn a_start_that_fails_names_the_cause() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    assert!(failure(&format!("-p {port}")).contains("Address already in use"));
    assert!(failure(&format!("-d -p {port}")).contains("Address already in use"));
    assert!(failure("-m lots").contains("-m lots"));
    assert!(failure("--cpu 1023").contains("--cpu 1023"));
    assert!(failure("-Y /no/such/file").contains("auth file"));
}

#[test]
fn each_listener_has_its_protocol_and_all_share_the_store() {
    let server = Server::start("-l localhost:0,proto[line]:127.0.0.1:0");
    assert_eq!(server.early_log.lines().count(), 1);
    server.talk("set k 3 0 2\r\nhi\r\n");
    let line_address =
        server.early_log.rsplit(", ").next().unwrap().strip_suffix(" (line)\n").unwrap();
    let (mut stream, mut reply) = (TcpStream::connect(line_address).unwrap(), String::new());
    stream.write_all(b"get k\nquit\n").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    assert_eq!(reply, "VALUE k 3\r\nhi\r\nEND\r\n");
}

#[test]
fn a_unix_socket_gets_its_mode_replaces_a_stale_one_and_is_removed() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("socket");
    let flags = format!("-s {} -a 760", path.display());
    Server::start(&flags).stop(SIGKILL);
    let server = Server::start(&flags);
    assert!(failure(&flags).contains("in use"));
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o760);
    assert_answers(&mut UnixStream::connect(&path).unwrap());
    assert!(server.stop(SIGTERM).success() && !path.exists());
}

#[test]
fn a_daemon_is_listening_when_its_parent_exits() {
    let folder = tempdir().unwrap();
    let pid_file = folder.path().join("pid");
    let mut server = Server::start(&format!("-d -A -P {}", pid_file.display()));
    assert!(server.child.wait().unwrap().success());
    let pid = fs::read_to_string(pid_file).unwrap();
    assert!(
        server.talk("stats\r\nshutdown\r\n").starts_with(&format!("STAT pid {}\r\n", pid.trim()))
    );
}

#[test]
fn systemd_is_told_when_it_is_ready() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("notify");
    let (socket, mut message) = (UnixDatagram::bind(&path).unwrap(), [0; 64]);
    let _server =
        Server::spawn(Command::new(PROGRAM).args(["-p", "0"]).env("NOTIFY_SOCKET", &path));
    let len = socket.recv(&mut message).unwrap();
    assert_eq!(&message[..len], b"READY=1\n");
}

#[test]
fn large_replies_all_arrive_although_input_follows_quit() {
    let (server, value) = (Server::start(""), "v".repeat(700_000));
    let reply = server
        .talk(format!("set k 0 0 700000\r\n{value}\r\nget{}\r\nquit\r\n{value}", " k".repeat(20)));
    assert!(
        reply
            == format!(
                "STORED\r\n{}END\r\n",
                format!("VALUE k 0 700000\r\n{value}\r\n").repeat(20)
            )
    );
}

#[test]
fn a_client_may_write_200_000_quiet_gets_before_it_reads() {
    let (server, value) = (Server::start(""), "v".repeat(100));
    server.talk(format!("set a-key-of-some-length 0 0 100\r\n{value}\r\n"));
    let get =
        [&[0x80, 0x09, 0, 20, 0, 0, 0, 0, 0, 0, 0, 20][..], &[0; 12], b"a-key-of-some-length"]
            .concat();
    assert_eq!(server.talk(get.repeat(200_000)).matches(&value).count(), 200_000);
}

#[test]
fn past_the_connection_limit_clients_are_told_so() {
    let server = Server::start("-c 2");
    let mut streams = [server.connect(), server.connect()];
    streams.iter_mut().for_each(assert_answers);
    let mut reply = String::new();
    server.connect().read_to_string(&mut reply).unwrap();
    assert_eq!(reply, "ERROR Too many open connections\r\n");
}

#[test]
fn the_descriptor_limit_is_raised_to_fit() {
    let server = with_limit("-Sn 20", "-c 100");
    let mut streams: Vec<_> = (0..100).map(|_| server.connect()).collect();
    streams.iter_mut().for_each(assert_answers);
}

#[test]
#[allow(unsafe_code)]
fn accepting_resumes_after_the_descriptors_ran_out() {
    let mut server = Server::start("");
    assert_answers(&mut server.connect());
    let limit = libc::rlimit { rlim_cur: 24, rlim_max: 24 };
    // SAFETY: `limit` outlives the call, and the old limit is not asked for.
    let lowered = unsafe {
        libc::prlimit(server.child.id() as i32, libc::RLIMIT_NOFILE, &limit, std::ptr::null_mut())
    };
    assert_eq!(lowered, 0);
    let mut streams: Vec<_> = (0..40).map(|_| server.connect()).collect();
    server.log_until("cannot accept connections for now");
    let mut last = streams.pop().unwrap();
    drop(streams);
    assert_answers(&mut last);
}

#[test]
fn a_log_that_nobody_reads_blocks_nothing_and_its_keys_are_escaped() {
    let mut server = Server::start("-vv");
    assert_eq!(server.talk("get \x1b[2J\r\n".repeat(20_000)), "END\r\n".repeat(20_000));
    assert!(!server.log_until(r"get \x1b[2J").contains('\x1b'));
}

#[test]
fn a_terminal_that_nobody_reads_blocks_nothing() {
    let (terminal, folder) = (nix::pty::openpty(None, None).unwrap(), tempdir().unwrap());
    let path = folder.path().join("socket");
    let mut server = Command::new(PROGRAM)
        .arg("-vv")
        .arg("-s")
        .arg(&path)
        .stderr(terminal.slave)
        .spawn()
        .unwrap();
    let mut screen = fs::File::from(terminal.master);
    screen.read_exact(&mut [0; 10]).unwrap();
    let mut stream = UnixStream::connect(path).unwrap();
    stream.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let answered = (0..20_000)
        .take_while(|_| {
            stream.write_all(b"mn\r\n").and_then(|()| stream.read_exact(&mut [0; 4])).is_ok()
        })
        .count();
    server.kill().and_then(|()| server.wait()).unwrap();
    assert_eq!(answered, 20_000);
}

#[test]
fn requests_after_urgent_data_are_answered() {
    let server = Server::start("");
    let (mut stream, mut replies) = (server.connect(), [0; 8]);
    assert_answers(&mut stream);
    // Stopped, it gets all of this in one event.
    server.signal(Signal::SIGSTOP);
    stream.set_nodelay(true).unwrap();
    socket2::SockRef::from(&stream).send_out_of_band(b"mn\r\n!").unwrap();
    stream.write_all(b"mn\r\n").unwrap();
    server.signal(Signal::SIGCONT);
    stream.read_exact(&mut replies).unwrap();
    assert_eq!(&replies, b"MN\r\nMN\r\n");
}

#[test]
fn sighup_reloads_the_users_and_keeps_them_if_the_file_is_bad() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("users");
    fs::write(&path, "app:old\r\n").unwrap();
    let mut server = Server::start(&format!("-Y {}", path.display()));
    for (file, log) in [("app:new\n", "reloaded"), ("broken", "stay as they were")] {
        fs::write(&path, file).unwrap();
        server.signal(SIGHUP);
        server.log_until(log);
        let replies = server.talk("set x 0 0 7\r\napp old\r\nset x 0 0 7\r\napp new\r\n");
        assert_eq!(replies, "CLIENT_ERROR authentication failure\r\nSTORED\r\n");
    }
}

#[test]
fn sighup_logs_out_a_removed_user_and_no_other() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("users");
    fs::write(&path, "app:one\nweb:two\n").unwrap();
    let mut server = Server::start(&format!("-Y {}", path.display()));
    let [mut app, mut web] = ["app one", "web two"].map(|login| {
        let mut stream = server.connect();
        stream.write_all(format!("set x 0 0 7\r\n{login}\r\n").as_bytes()).unwrap();
        stream.read_exact(&mut [0; b"STORED\r\n".len()]).unwrap();
        assert_answers(&mut stream);
        stream
    });
    fs::write(&path, "web:two\n").unwrap();
    server.signal(SIGHUP);
    server.log_until("1 connections must log in again");
    assert_answers(&mut web);
    let mut reply = String::new();
    app.write_all(b"get x\r\n").and_then(|()| app.shutdown(Shutdown::Write)).unwrap();
    app.read_to_string(&mut reply).unwrap();
    assert!(reply.starts_with("CLIENT_ERROR unauthenticated\r\n"), "{reply}");
}

#[test]
fn each_stop_signal_saves_the_cache_for_the_next_start() {
    for signal in [SIGTERM, SIGINT, SIGUSR1] {
        let folder = tempdir().unwrap();
        let path = folder.path().join("cache");
        let server = Server::start(&format!("-e {}", path.display()));
        let before = server.talk("ms k 2 F7 T1000 q\r\nhi\r\nmg k v f c\r\n");
        assert!(server.stop(signal).success());
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        let server = Server::start(&format!("-e {} -m 8 -I 4k", path.display()));
        assert!(server.early_log.contains("loaded 1 items"));
        assert_eq!(server.talk("mg k v f c\r\n"), before);
    }
}

#[test]
fn a_snapshot_outlasts_a_failed_start_but_not_a_crash() {
    let folder = tempdir().unwrap();
    let flags = format!("-e {}", folder.path().join("cache").display());
    let run = |request: &str, signal: Signal| {
        let server = Server::start(&flags);
        assert!(failure(&flags).contains("another server"));
        (server.talk(request), server.stop(signal)).0
    };
    run("ms k 3\r\nold\r\n", SIGTERM);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    failure(&format!("{flags} -p {}", taken.local_addr().unwrap().port()));
    assert_eq!(run("mg k v\r\nms k 3\r\nnew\r\n", SIGKILL), "VA 3\r\nold\r\nHD\r\n");
    assert_eq!(run("mg k v\r\n", SIGKILL), "EN\r\n");
}

#[test]
fn memcacheds_memory_file_is_kept_aside_and_the_cache_starts_empty() {
    let folder = tempdir().unwrap();
    let path = |name| folder.path().join(name);
    fs::write(path("cache"), [0; 4096]).unwrap();
    fs::write(path("cache.meta"), "Tmain\n").unwrap();
    let flags = format!("-e {}", path("cache").display());
    let server = Server::start(&flags);
    assert!(server.early_log.contains("not an ebbcache snapshot; it is kept as"));
    let stats = server.talk("ms k 1\r\nv\r\nstats reset\r\nstats\r\n");
    assert!(stats.contains("STAT snapshot_set_aside 1\r\n"));
    assert!(server.stop(SIGTERM).success());
    let stats = Server::start(&flags).talk("stats\r\n");
    assert!(stats.contains("STAT snapshot_set_aside 0\r\n"));
    assert!(stats.contains("STAT snapshot_items_loaded 1\r\n"));
    assert_eq!(fs::read(path("cache.bad")).unwrap(), [0; 4096]);
    assert_eq!(fs::read(path("cache.bad.meta")).unwrap(), b"Tmain\n");
}

#[test]
fn a_newer_snapshot_stops_the_start_with_its_own_exit_code() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("cache");
    fs::write(&path, b"EBBSNAP\n\x09\0\0\0").unwrap();
    let output = Command::new(PROGRAM).args(["-p", "0", "-e"]).arg(&path).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("from a newer ebbcache"));
    assert_eq!((output.status.code(), path.exists()), (Some(65), true));
}

#[test]
fn a_save_that_does_not_fit_fails_and_leaves_no_half_file() {
    let folder = tempdir().unwrap();
    let mut server = with_limit("-f 8", &format!("-e {}", folder.path().join("cache").display()));
    server.talk(format!("ms k 100000\r\n{}\r\n", "v".repeat(100_000)));
    server.signal(SIGTERM);
    server.log_until("cannot save the snapshot");
    assert_eq!(server.child.wait().unwrap().code(), Some(1));
    let names: Vec<_> =
        fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(names, ["cache.lock"]);
}
