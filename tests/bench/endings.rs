//! Runs that do not reach their end.

use std::io::{BufRead, BufReader};
use std::process::Child;

use ebbcache::TestServer;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Ran, run, spawn};

/// Returns once its progress line shows replies.
fn under_way(server: &TestServer) -> Child {
    let mut child = spawn(server.address(), "-k 10 -c 2 -t 600 --rate 200");
    let mut lines = BufReader::new(child.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    lines.find(|line| line.starts_with("running") && line.contains("100.0% hits")).unwrap();
    child
}

#[test]
fn ctrl_c_prints_the_report_so_far() {
    let server = TestServer::start().unwrap();
    let child = under_way(&server);
    kill(Pid::from_raw(child.id() as i32), Signal::SIGINT).unwrap();
    let ran = Ran::of(child);
    assert!(ran.out.contains("ended early: interrupted while running"), "{ran:?}");
    assert!(ran.code == 130 && ran.out.contains("hit ratio: 100.00%"), "{ran:?}");
}

#[test]
fn so_does_a_server_that_stops() {
    let server = TestServer::start().unwrap();
    let child = under_way(&server);
    drop(server);
    let ran = Ran::of(child);
    assert!(ran.out.contains("ended early: while running, connection "), "{ran:?}");
    assert!(ran.code == 2 && ran.out.contains("hit ratio: 100.00%"), "{ran:?}");
}

#[test]
fn a_server_that_turns_connections_away_is_quoted() {
    for flags in ["", "-k 1", "--no-prefill", "--protocol binary", "--no-prefill --rate 100"] {
        let server = TestServer::with_flags(&["-c", "20"]).unwrap();
        let ran = run(server.address(), &format!("-c 40 -t 600 {flags}"), b"");
        assert!(ran.code == 2 && ran.errors.contains("Too many open connections"), "{ran:?}");
    }
}
