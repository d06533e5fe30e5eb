//! What the flags and the environment do to the process.

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use nix::sys::signal::Signal::{SIGHUP, SIGTERM};
use tempfile::tempdir;

use crate::process::{PROGRAM, Server};
use crate::{assert_answers, with_limit};

fn program(flags: &str) -> Command {
    let mut command = Command::new(PROGRAM);
    command.args(["-p", "0"]).args(flags.split_whitespace());
    command
}

/// A row of /proc/PID/status.
fn status(server: &Server, name: &str) -> u64 {
    let table = fs::read_to_string(format!("/proc/{}/status", server.child.id())).unwrap();
    let row = table.lines().find_map(|row| row.strip_prefix(name)?.strip_prefix(':')).unwrap();
    row.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn the_first_line_says_when_only_this_machine_can_connect() {
    let log = Server::start("").early_log.clone();
    assert_eq!(log.lines().count(), 1);
    assert!(log.contains("only this machine can connect") && log.contains("EBBCACHE_LISTEN"));
    assert!(log.contains("listening on 127.0.0.1:"));
    assert!(log.trim_end().rsplit(':').next().unwrap().parse::<u16>().is_ok());

    let variables = [("EBBCACHE_LISTEN", "127.0.0.2"), ("EBBCACHE_OPTIONS", "-c 7 -m 8")];
    let server = Server::spawn(program("-m 16").envs(variables));
    assert!(server.early_log.starts_with("ebbcache: listening on 127.0.0.2:"));
    assert!(server.talk("stats settings\r\n").contains("maxbytes 16777216\r\nSTAT maxconns 7\r\n"));
}

#[test]
fn a_bad_flag_exits_with_64_and_another_failure_with_1() {
    let code = |flags| program(flags).output().unwrap().status.code().unwrap();
    assert_eq!(
        ["--frob", "-m 0", "-Y /no/such/file", "-d -Y /no/such/file"].map(code),
        [64, 64, 1, 1]
    );
    assert_eq!(["-h", "-V", "-i"].map(code), [0; 3]);
}

#[test]
fn one_v_logs_no_connections() {
    for (flags, logs_them) in [("-v", false), ("--verbose=2", false), ("-vv", true)] {
        let mut server = Server::start(flags);
        assert_answers(&mut server.connect());
        server.signal(SIGTERM);
        assert_eq!(server.rest_of_log().contains("connection"), logs_them, "{flags}");
    }
}

#[test]
fn a_pid_file_that_cannot_be_written_is_a_warning() {
    let mut server = Server::start("-P /no/such/folder/pid");
    server.log_until("warning: cannot write the pid file");
    assert_answers(&mut server.connect());
}

#[test]
fn r_raises_the_limit_on_core_files() {
    let server = with_limit("-Sc 0", "-r");
    let limits = fs::read_to_string(format!("/proc/{}/limits", server.child.id())).unwrap();
    let row = limits.lines().find_map(|row| row.strip_prefix("Max core file size")).unwrap();
    let soft_and_hard: Vec<_> = row.split_whitespace().take(2).collect();
    assert_eq!(soft_and_hard[0], soft_and_hard[1]);
}

#[test]
fn memory_is_locked_or_else_there_is_a_warning() {
    let mut server = with_limit("-l 64", "-k -m 8");
    assert_eq!(server.talk(format!("ms k 500000\r\n{}\r\n", "v".repeat(500_000))), "HD\r\n");
    // Root may be above the limit.
    let is_locked = status(&server, "VmLck") > 0;
    server.signal(SIGTERM);
    assert_ne!(server.rest_of_log().contains("warning: -k: memory is not locked"), is_locked);
}

#[test]
fn memory_is_taken_as_needed_unless_large_pages_are_asked_for() {
    let resident_mib = |flags| status(&Server::start(flags), "RssAnon") >> 10;
    assert!(resident_mib("-m 32 -L") >= 28);
    assert!(resident_mib("-m 32") < 8);
    assert!(resident_mib("-m 524288") < 64);
}

#[test]
fn a_daemon_keeps_its_folder_and_with_v_its_log_file() {
    let folder = tempdir().unwrap();
    let log = File::create(folder.path().join("log")).unwrap();
    let mut command = program("-d -vv -A");
    command.current_dir(&folder).env("MEMCACHED_PORT_FILENAME", "ports").stderr(log);
    assert!(command.status().unwrap().success());
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    let port: u16 = read("ports").strip_prefix("TCP INET: ").unwrap().trim().parse().unwrap();
    let replies = crate::process::talk(&format!("127.0.0.1:{port}"), b"get logged\r\nstats\r\n");
    let pid = replies.lines().find_map(|line| line.strip_prefix("STAT pid ")).unwrap();
    let working_folder = fs::read_link(format!("/proc/{pid}/cwd"));
    crate::process::talk(&format!("127.0.0.1:{port}"), b"shutdown\r\n");
    assert_eq!(working_folder.unwrap(), folder.path().canonicalize().unwrap());
    assert!(read("log").contains("get logged"));
    assert_has_times(&read("log"));
}

#[track_caller]
fn assert_has_times(log: &str) {
    for line in log.lines() {
        let time = humantime::parse_rfc3339(line.split(' ').next().unwrap()).expect(line);
        assert!(time.elapsed().unwrap().as_secs() < 3600, "{line}");
    }
}

#[test]
fn check_prints_the_settings_and_touches_nothing() {
    let (folder, taken) = (tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port();
    let check = |text: &str| {
        fs::write(folder.path().join("conf"), text).unwrap();
        let mut command = Command::new(PROGRAM);
        let output = command.args(["--config", "conf", "--check"]).current_dir(&folder).output();
        let Output { status, stdout, stderr } = output.unwrap();
        (status.code().unwrap(), String::from_utf8([stdout, stderr].concat()).unwrap())
    };
    let (code, said) = check(&format!("logfile log\n-m 256\n-p {port}\n-e cache\n-P pid\n-t 4"));
    assert!(code == 0 && said.starts_with(&format!("--listen 127.0.0.1:{port}\n")), "{said}");
    assert!(said.contains("--memory-limit 256\n") && said.contains("no effect: -t"));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    let (code, said) = check("-m 256\nc 5");
    assert!(code == 64 && said.starts_with("ebbcache: conf, line 2: "), "{said}");
}

#[test]
fn a_logfile_gets_the_lines_with_times_and_a_failure_shows_on_stderr_too() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("conf"), "logfile log").unwrap();
    for _ in 0..2 {
        let output = program("--config conf -Y users").current_dir(&folder).output().unwrap();
        assert!(output.stderr.starts_with(b"ebbcache: cannot use the auth file"));
    }
    let log = fs::read_to_string(folder.path().join("log")).unwrap();
    assert_eq!(log.matches("ebbcache: cannot use the auth file").count(), 2);
    assert_has_times(&log);

    fs::write(folder.path().join("conf"), "logfile no/log").unwrap();
    Server::spawn(program("--config conf").current_dir(&folder)).log_until("the log stays here");
}

#[test]
fn under_systemd_d_does_not_fork_and_p_is_no_cause_for_a_warning() {
    let mut command = program("-d -A -P /no/such/folder/pid");
    let mut server = Server::spawn(command.env("NOTIFY_SOCKET", "/no/such/folder/notify"));
    let stats = server.talk("stats\r\nshutdown\r\n");
    assert!(stats.starts_with(&format!("STAT pid {}\r\n", server.child.id())));
    assert!(!server.rest_of_log().contains("warning"));
}

#[test]
fn a_child_that_the_server_inherits_leaves_no_zombie() {
    // It waits for the end of its input.
    let script = "exec 3<&0; cat <&3 & echo $! >&2; exec \"$0\" -p 0";
    let mut command = Command::new("sh");
    let mut server = Server::spawn(command.args(["-c", script, PROGRAM]).stdin(Stdio::piped()));
    let child = format!("/proc/{}", server.early_log.lines().next().unwrap());
    drop(server.child.stdin.take());
    let is_gone = |_| {
        std::thread::sleep(Duration::from_millis(10));
        !fs::exists(&child).unwrap()
    };
    assert!((0..3000).any(is_gone));
}

#[test]
fn a_daemon_lets_go_of_a_pipe() {
    let mut server = Server::start("-d -v -A");
    server.rest_of_log();
    assert_eq!(server.talk("mn\r\nshutdown\r\n"), "MN\r\n");
}

#[test]
fn sasl_users_come_from_the_password_file_with_or_without_this_hosts_name() {
    let folder = tempdir().unwrap();
    let (path, host) = (folder.path().join("pwdb"), nix::unistd::gethostname().unwrap());
    fs::write(&path, format!("app@{}:one\nweb:two\n", host.display())).unwrap();
    let server = Server::spawn(program("-S").env("MEMCACHED_SASL_PWDB", &path));
    let log_in = |login: &str| server.talk(format!("set x 0 0 7\r\n{login}\r\n")) == "STORED\r\n";
    assert_eq!(["app one", "web two", "app two"].map(log_in), [true, true, false]);
    assert_eq!(server.talk("get k\r\n"), "CLIENT_ERROR unauthenticated\r\n");
    let missing = program("-S").env("MEMCACHED_SASL_PWDB", "/no/such/file").output().unwrap();
    assert_eq!(missing.status.code(), Some(1));
}

#[test]
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn under_drop_privileges_it_still_serves_reloads_and_saves() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("users"), "app:secret\n").unwrap();
    let start = || {
        Server::spawn(program("-o drop_privileges -Y users -e cache -P pid").current_dir(&folder))
    };
    let (mut server, value) = (start(), "v".repeat(900_000));
    let login = "set x 0 0 10\r\napp secret\r\n";
    assert_eq!(status(&server, "Seccomp"), 2);
    assert!(
        server.talk(format!("{login}ms k 900000\r\n{value}\r\nstats\r\n")).ends_with("END\r\n")
    );
    server.signal(SIGHUP);
    server.log_until("reloaded the auth file");
    assert!(server.stop(SIGTERM).success() && !folder.path().join("pid").exists());
    assert!(
        start().talk(format!("{login}mg k v\r\n")) == format!("STORED\r\nVA 900000\r\n{value}\r\n")
    );
}

#[test]
fn under_memcacheds_name_it_gives_the_version_as_memcached_does() {
    let said = |name: &str, flag: &str| {
        String::from_utf8(program(flag).arg0(name).output().unwrap().stdout).unwrap()
    };
    assert_eq!(said("/usr/bin/memcached", "-V"), "memcached 1.6.45\n");
    assert!(said("memcached", "-h").starts_with("memcached 1.6.45\nUsage: ebbcache"));
    assert!(said("/memcached/ebbcache", "-h").starts_with("Usage: ebbcache"));
    assert!(said("ebbcache", "-V").starts_with("ebbcache "));
}

#[test]
fn a_password_in_a_variable_is_required_and_never_shown() {
    let variables = [("MEMCACHED_USERNAME", "app"), ("MEMCACHED_PASSWORD", "open: #sesame ")];
    let mut server = Server::spawn(program("-vv").envs(variables));
    let replies = server.talk("get k\r\nset x 0 0 18\r\napp open: #sesame \r\nget k\r\n");
    assert_eq!(replies, "CLIENT_ERROR unauthenticated\r\nSTORED\r\nEND\r\n");
    server.signal(SIGTERM);
    assert!(!(server.rest_of_log() + &server.early_log).contains("sesame"));
    let too_long = program("").env("MEMCACHED_PASSWORD", "sesame".repeat(100)).output().unwrap();
    let log = String::from_utf8(too_long.stderr).unwrap();
    assert!(!too_long.status.success() && log.contains("longer") && !log.contains("sesame"));
}

#[test]
fn a_file_without_an_end_is_refused_by_every_flag_that_reads_one() {
    let certificate = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/tls/self-signed.crt");
    let key = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/tls/peer.key");
    let mut starts = vec![program("-Y /dev/zero"), program("--config /dev/zero")];
    for (flags, variable) in [("-S", "MEMCACHED_SASL_PWDB"), ("", "MEMCACHED_PASSWORD_FILE")] {
        starts.push(program(flags));
        starts.last_mut().unwrap().env(variable, "/dev/zero");
    }
    for option in ["ssl_chain_cert", "ssl_key", "ssl_ca_cert"] {
        let flags = format!("-Z -o ssl_chain_cert={certificate},ssl_key={key},{option}=/dev/zero");
        starts.extend(cfg!(feature = "tls").then(|| program(&flags)));
    }
    for mut start in starts {
        let log = String::from_utf8(start.output().unwrap().stderr).unwrap();
        assert!(log.contains("too large"), "{start:?}: {log}");
    }
}

#[test]
fn a_successor_leaves_the_save_of_a_server_that_was_stopped_meanwhile() {
    let folder = tempdir().unwrap();
    let (path, users) = (folder.path().display(), folder.path().join("users"));
    let flags = format!("--handover {path}/door -e {path}/snapshot");
    let old = Server::start(&flags);
    old.talk("ms k 1\r\nv\r\n");
    // Reading a pipe holds the successor up after it has met the old server.
    nix::unistd::mkfifo(&users, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut new = Server::launch(&mut program(&format!("{flags} -Y {path}/users")));
    let mut pipe = File::create(&users).unwrap();
    assert!(old.stop(SIGTERM).success());
    std::io::Write::write_all(&mut pipe, b"user:password\n").unwrap();
    drop(pipe);
    assert!(new.rest_of_log().contains("it has broken off"));
    assert_eq!(Server::start(&flags).talk("mg k v\r\n"), "VA 1\r\nv\r\n");
}
