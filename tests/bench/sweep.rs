//! `--sweep`. Its steps are short here, so the verdicts are tested beside the code.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::sync::{Arc, Mutex};

use ebbcache::TestServer;
use serde_json::{Value, json};

use crate::{resp, run, serve};

const FLAGS: &str = "--sweep -c 2 -k 20 -t 0.05";

fn each(list: &Value, name: &str) -> Value {
    list.as_array().unwrap().iter().map(|entry| entry[name].clone()).collect()
}

#[test]
fn servers_of_two_protocols_share_a_report_and_a_chart() {
    let (ours, folder) = (TestServer::start().unwrap(), tempfile::tempdir().unwrap());
    let servers = format!("{},{}", ours.address(), resp::server(|reply| reply).0);
    let files = format!("--chart {0}/chart --histogram {0}/steps", folder.path().display());
    let flags = format!("{FLAGS} --protocol meta,resp --rates 900,200-400:200 --slo 2.5 {files}");
    let ran = run(&servers, &format!("{flags} --json -d 4 --label <a&b>,c"), b"");
    let report = ran.report();
    assert_eq!((ran.code, &report["settings"]["slo"]), (0, &json!("2.5ms")));
    assert_eq!(each(&report["servers"], "program"), json!(["ebbcache", "valkey"]));
    for server in report["servers"].as_array().unwrap() {
        assert_eq!(each(&server["steps"], "offered_rate"), json!([200, 400, 900]));
        let steps = server["steps"].as_array().unwrap();
        let best = steps.iter().rfind(|step| step["slo"] == "met").map(|it| &it["offered_rate"]);
        assert_eq!(server["highest_rate_within_slo"], json!(best));
        assert!(steps.iter().all(|step| step["requests"].as_u64().unwrap() % 4 == 0), "{server}");
    }
    let chart = fs::read_to_string(folder.path().join("chart")).unwrap();
    assert!(chart.contains(">&lt;a&amp;b&gt;: ") && !chart.contains("NaN"), "{chart}");
    assert_eq!(chart.matches("<circle ").count(), 6);
    assert!(folder.path().join("steps/2-900.hgrm").exists());
    let text = run(&servers, &flags, b"").out;
    let parts = ["offered/s", "\n        900 ", "a p99 within 2.5ms:", "\n  valkey 8.1.0: "];
    assert!(parts.iter().all(|part| text.contains(part)), "{text}");
}

#[test]
fn servers_take_turns_and_one_that_is_too_slow_meets_no_rate() {
    let order = Arc::new(Mutex::new(Vec::new()));
    let [first, second] = [1, 2].map(|number| {
        let order = order.clone();
        serve(move |mut stream| {
            BufReader::new(stream).lines().try_for_each(|line| {
                if line?.starts_with("get ") {
                    order.lock().unwrap().push(number);
                    std::thread::sleep(std::time::Duration::from_millis(2));
                }
                stream.write_all(b"END\r\n")
            })
        })
    });
    let flags = format!("{FLAGS} --json -s {second} -g 100 --no-prefill --rates 100,200");
    let report = run(first, &flags, b"").report();
    assert_eq!(each(&report["servers"], "highest_rate_within_slo"), json!([null, null]));
    assert_eq!(each(&report["servers"], "label"), json!([first, second]));
    let mut order = order.lock().unwrap();
    order.dedup();
    assert_eq!(*order, [1, 2, 1, 2]);
}

#[test]
fn a_server_that_fails_is_named_and_the_steps_so_far_are_kept() {
    let ours = TestServer::start().unwrap();
    let flags = format!("{FLAGS} --json -s {} --no-prefill --label a,b", serve(|_| Ok(())));
    let ran = run(ours.address(), &flags, b"");
    assert!(ran.code == 2 && ran.errors.starts_with("ebbcache-bench: b: connection "), "{ran:?}");
    assert_eq!(each(&ran.report()["servers"][0]["steps"], "offered_rate"), json!([1000]));
}

#[test]
fn options_that_cannot_work_are_refused_before_the_run() {
    let server = TestServer::start().unwrap();
    for (flags, said) in [
        ("--slo 1ms", "--slo needs --sweep"),
        ("-s SERVER", "compare several with --sweep"),
        ("--sweep --rate 5", "each of --rates"),
        ("--sweep --trace -", "does not go with --trace"),
        ("--sweep -s SERVER --server-pid 1", "one value for each server: 2, not 1"),
        ("--sweep --protocol text,resp", "one value for each server: 1, not 2"),
        ("--sweep --chart /dev/null/chart", "cannot write"),
        ("--histogram /", "cannot write"),
    ] {
        let flags = flags.replace("SERVER", &server.address().to_string());
        let ran = run(server.address(), &flags, b"");
        assert!(ran.code == 2 && ran.out.is_empty() && ran.errors.contains(said), "{ran:?}");
    }
}
