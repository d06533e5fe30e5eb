//! Runs that do not reach their end.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::Child;

use ebbcache::TestServer;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Ran, run, serve, spawn};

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

#[test]
fn a_server_of_another_protocol_gets_no_figures() {
    for reply in ["HTTP/1.1 400 Bad Request\r\n\r\n", "-ERR syntax error\r\n-ERR unknown\r\n"] {
        let address = serve(move |mut stream| {
            while stream.read(&mut [0; 4096])? > 0 {
                stream.write_all(reply.repeat(200).as_bytes())?;
            }
            Ok(())
        });
        for flags in ["", "--no-prefill", "--protocol binary", "--no-prefill --rate 9", "--sweep"] {
            let ran = run(address, &format!("-c 1 -k 5 {flags}"), b"");
            assert!(ran.code == 2 && ran.errors.contains(&reply[..12]), "{ran:?}");
            assert!(!ran.out.contains("/s") && !ran.out.contains("inf"), "{ran:?}");
        }
        let report = run(address, "-c 1 -k 5 --json", b"").report();
        assert!(report["requests_per_second"].is_f64(), "{report}");
    }
}
