//! At a fixed rate, whose fault a wait is.

use std::io::{BufRead, BufReader, Write};
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Ran, run, serve, spawn};

const PAUSE: Duration = Duration::from_secs(1);
const HALF_THE_PAUSE_MICROS: f64 = 500_000.0;
const FLAGS: &str = "--no-prefill -g 100 -c 1";

/// Stops the generator while its tenth request awaits the reply.
fn run_with_a_pause(flags: &str) -> Ran {
    let (sender, receiver) = std::sync::mpsc::channel();
    let generator = std::sync::Mutex::new(receiver);
    let address = serve(move |mut stream| {
        for (number, line) in (1..).zip(BufReader::new(stream).lines()) {
            line?;
            if number == 10 {
                let pid = generator.lock().unwrap().recv().unwrap();
                kill(pid, Signal::SIGSTOP)?;
                sleep(PAUSE);
                stream.write_all(b"END\r\n")?;
                kill(pid, Signal::SIGCONT)?;
            } else {
                stream.write_all(b"END\r\n")?;
            }
        }
        Ok(())
    });
    let child = spawn(address, &format!("{FLAGS} --rate 100 -n 110 {flags}"));
    sender.send(Pid::from_raw(child.id() as i32)).unwrap();
    Ran::of(child)
}

#[test]
fn the_generators_pause_is_not_passed_off_as_the_servers() {
    let report = run_with_a_pause("--json").report();
    let is_long = |name: &str, figure: &str| {
        report[name][figure].as_f64().expect(name) > HALF_THE_PAUSE_MICROS
    };
    assert!(is_long("sent_late_us", "p90") && !is_long("latency_us", "p50"), "{report}");
    let [latency, sent_late] = ["latency_us", "sent_late_us"].map(|it| report[it]["p50"].as_f64());
    assert!(latency < sent_late, "{report}");
    assert!(is_long("latency_us", "max") && is_long("read_late_us", "max"), "{report}");
    assert!(report["latencies_in_doubt"].as_array().unwrap().contains(&"max".into()), "{report}");
    assert_eq!(report["generator_was_the_limit"], true);
    let text = run_with_a_pause("").out;
    let parts = ["\ngenerator sent late", "\ngenerator read late", "more of the generator than"];
    assert!(parts.iter().all(|part| text.contains(part)), "{text}");
}

#[test]
fn requests_that_the_server_holds_back_count_their_wait() {
    let address = serve(|mut stream| {
        let mut lines = BufReader::new(stream).lines();
        // As many as the generator leaves unanswered.
        let unanswered = lines.by_ref().take(10_000).count();
        sleep(PAUSE);
        stream.write_all(&b"END\r\n".repeat(unanswered))?;
        lines.try_for_each(|_| stream.write_all(b"END\r\n"))
    });
    let report = run(address, &format!("{FLAGS} --json --rate 1e9 -n 30000"), b"").report();
    assert!(report["latency_us"]["p50"].as_f64().unwrap() > HALF_THE_PAUSE_MICROS, "{report}");
    assert_eq!(report["server_fell_behind"], true);
}
