//! `ebbcache-bench` as a script would run it.

mod delays;
mod endings;
mod resp;
mod sweep;
mod udp;

use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::thread;

use ebbcache::TestServer;
use ebbcache::client::Client;
use serde_json::{Value, json};

#[derive(Debug)]
struct Ran {
    code: i32,
    out: String,
    errors: String,
}

impl Ran {
    fn of(child: Child) -> Ran {
        let output = child.wait_with_output().unwrap();
        let [out, errors] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        Ran { code: output.status.code().unwrap(), out, errors }
    }

    fn report(&self) -> Value {
        serde_json::from_str(&self.out).expect(&self.errors)
    }

    /// The exit code, and then these fields of the report.
    fn figures(&self, names: &str) -> Vec<i64> {
        let report = self.report();
        let figures = names.split(' ').map(|name| report[name].as_i64().expect(name));
        std::iter::once(self.code.into()).chain(figures).collect()
    }
}

fn spawn(server: impl ToString, flags: &str) -> Child {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ebbcache-bench"));
    command.args(["-s", &server.to_string()]).args(flags.split_whitespace());
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

fn run(server: impl ToString, flags: &str, input: &[u8]) -> Ran {
    let mut child = spawn(server, flags);
    // It may have ended already.
    let _ = child.stdin.take().unwrap().write_all(input);
    Ran::of(child)
}

/// Starts a server that runs `talk` for each connection.
fn serve(talk: impl Fn(&TcpStream) -> io::Result<()> + Send + Sync + 'static) -> SocketAddr {
    let (listener, talk) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(talk));
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let talk = talk.clone();
            thread::spawn(move || stream.set_nodelay(true).and_then(|()| talk(&stream)));
        }
    });
    address
}

fn run_on_a_new_server(flags: &str, input: &[u8]) -> Ran {
    let server = TestServer::start().unwrap();
    run(server.address(), &format!("--json {flags}"), input)
}

#[test]
fn hits_and_misses_are_counted_in_every_mode() {
    let modes = [
        ("-g 100 -d 8", 600, 0),
        ("-g 100 --protocol gets --multiget 5", 3000, 0),
        ("-g 100 --protocol meta -v 1-400000", 600, 0),
        ("-g 100 --protocol binary --rate 100000", 600, 0),
        ("-g 100 --multiget 5 --no-prefill", 0, 3000),
        ("--cache-aside --distribution sequential -d 32 -c 1", 550, 50),
        ("--cache-aside --distribution sequential --warm-up 50", 600, 0),
        ("--read-later 100 -c 1 -d 4", 250, 0),
        ("--trace -", 1, 2),
    ];
    for (flags, hits, misses) in modes {
        let flags = format!("-c 3 -k 50 -n 600 {flags}");
        let ran = run_on_a_new_server(&flags, b"\0\0\0\x01\0\0\0\x02\0\0\0\x01");
        assert_eq!(ran.figures("hits misses"), [0, hits, misses], "{flags}");
    }
}

#[test]
fn a_wrong_value_is_noticed_even_in_the_warm_up() {
    let server = TestServer::start().unwrap();
    let client = Client::connect(&server.address().to_string()).unwrap();
    client.set("key:0000000000000000", "x".repeat(100)).unwrap();
    let ran = run(server.address(), "--json -k 1 -n 10 -g 100 --no-prefill --warm-up 3", b"");
    assert_eq!(ran.figures("wrong_values"), [1, 13]);
}

#[test]
fn a_text_trace_gives_the_same_count_over_any_connections() {
    for flags in ["", "-c 1", "-c 1 -d 8", "-c 2 -d 3", "--rate 10000"] {
        let ran = run_on_a_new_server(&format!("--trace - {flags}"), b"1\n2\n3\n1\n2\n3\n1\n2\n");
        assert_eq!(ran.figures("hits misses"), [0, 5, 3], "{flags}");
    }
}

#[test]
fn a_traces_sizes_weigh_its_hits_and_the_warm_up_is_left_out() {
    let ran = run_on_a_new_server("--trace - --warm-up 1", b"key,size\na,80\na,80\nb,280\n");
    let report = ran.report();
    assert_eq!((&report["hit_ratio"], &report["byte_hit_ratio"]), (&json!(0.5), &json!(0.25)));
    assert_eq!(run_on_a_new_server("--trace - --warm-up 1", b"a\n").code, 2);
}

#[test]
fn twitters_operations_do_in_every_protocol_what_they_say() {
    let steps = "a get,a replace,a get,a add,a add,a gets,a cas,a delete,a get,a delete,\
                 j append,j set,j append,j prepend,j get,n incr,n set,n incr,n decr,n decr,n get";
    let line = |step: &str| {
        let (key, operation) = step.split_once(' ').unwrap();
        format!("0,{key},30,3,7,{operation},600\n")
    };
    let trace: String = steps.split(',').map(line).collect();
    for protocol in ["text", "meta", "binary"] {
        let server = TestServer::start().unwrap();
        let flags = format!("--json --trace - -d 4 --protocol {protocol}");
        let ran = run(server.address(), &flags, trace.as_bytes());
        assert_eq!(ran.figures("requests hits misses sets"), [0, 21, 3, 3, 6], "{protocol}");
        let mut stream = TcpStream::connect(server.address()).unwrap();
        write!(stream, "mg log:{:026} s t\r\nmg num:{:026} v\r\nquit\r\n", 1, 2).unwrap();
        let left = io::read_to_string(stream).unwrap();
        let ttl: u32 = left.strip_prefix("HD s9 t").expect(&left)[..3].parse().unwrap();
        assert!((500..=600).contains(&ttl) && left.ends_with("VA 3\r\n110\r\n"), "{left}");
    }
}

#[test]
fn a_named_workload_gives_defaults_that_flags_override() {
    let loads = [
        ("twitter-52", json!([20, 273, "zipf:1.21", 91.0, 0, null])),
        ("twitter-29", json!([36, 799, "zipf:1.23", 86.0, 0, null])),
        ("twitter-12", json!([44, 1030, "zipf:0.3", 20.0, 300, null])),
        ("chunks -v 1000", json!([64, 1000, "uniform", 90.0, 0, 16])),
    ];
    for (load, expected) in loads {
        let report =
            run_on_a_new_server(&format!("-k 100 -n 2000 --workload {load}"), b"").report();
        let names = ["key_size", "value_size", "distribution", "gets", "ttl", "multiget"];
        assert_eq!(json!(names.map(|name| &report["settings"][name])), expected);
        let percent = report["by_kind"]["gets"]["requests"].as_f64().unwrap() / 20.0;
        assert!((percent - expected[3].as_f64().unwrap()).abs() < 3.0, "{load}: {percent}");
        assert_eq!(report["hit_ratio"], 1.0);
    }
    assert!(run_on_a_new_server("--workload other", b"").errors.contains("twitter-52, "));
}

#[test]
fn the_report_counts_bytes_and_tells_gets_from_sets() {
    let report = run_on_a_new_server("--trace - -v 10", b"a\nb\na\n").report();
    let bytes = |name: &str| report[name].as_f64().unwrap() * report["seconds"].as_f64().unwrap();
    let server = TestServer::start().unwrap();
    // Three gets of 26 bytes and two sets of 45. Whether the third get hits depends on timing.
    assert_eq!(bytes("sent_bytes_per_second").round(), 168.0);
    assert!([31.0, 76.0].contains(&bytes("received_bytes_per_second").round()), "{report}");
    assert_eq!(json!(["gets", "sets"].map(|it| &report["by_kind"][it]["requests"])), json!([3, 2]));
    let text = run(server.address(), "-k 10 -n 100 -c 2 -g 50", b"").out;
    let parts =
        [", mean ", "\nhit ratio: 100.00%", "MB/s", "\ngets: ", "\nsets: ", "connections 2;"];
    assert!(parts.iter().all(|part| text.contains(part)), "{text}");
}

#[test]
fn a_host_after_the_help_flag_is_no_success() {
    let ran = run_on_a_new_server("-h localhost", b"");
    assert!(ran.code == 2 && ran.errors.contains("use -s"), "{ran:?}");
    assert!(run_on_a_new_server("-h", b"").out.starts_with("Usage: "));
}

#[test]
fn memtiers_options_work_or_name_ours() {
    let flags = "-c 1 -k 5 -n 9 --ratio=1:3 --depth 2 --pipeline 4 --test-time 60 --data-size 7";
    let settings = &run_on_a_new_server(flags, b"").report()["settings"];
    let chosen = ["gets", "depth", "duration", "value_size"].map(|name| settings[name].as_f64());
    assert_eq!(chosen, [75.0, 4.0, 60.0, 7.0].map(Some));
    for (flags, code, said) in [
        ("-t 4 -d 1024", 0, "-t is --duration"),
        ("-t 4 --ratio 1:10", 2, "-t is --duration"),
        ("--threads=4", 2, "--connections"),
        ("--key-maximum 9", 2, "use --keys"),
        ("--ratio 0:0", 2, "expected SETS:GETS"),
        ("--pipeline 0", 2, "--pipeline \"0\""),
    ] {
        let ran = run_on_a_new_server(&format!("-c 1 -k 5 -n 9 {flags}"), b"");
        assert!(ran.code == code && ran.errors.contains(said), "{flags}: {ran:?}");
    }
}

#[test]
fn no_column_of_a_trace_is_passed_over_in_silence() {
    let ran =
        run_on_a_new_server("--trace -", b"time,key,colour,method\n1,a,red,set\n2,a,red,get\n");
    assert_eq!(ran.figures("hits misses"), [0, 1, 0]);
    assert!(ran.errors.contains(r#"not used: "time", "colour";"#), "{ran:?}");
}

#[test]
fn json_names_the_programs_and_the_machine() {
    for protocol in ["text", "binary"] {
        let report = run_on_a_new_server(&format!("-k 1 -n 1 --protocol {protocol}"), b"").report();
        for (side, program) in [("generator", "ebbcache-bench"), ("server", "ebbcache")] {
            let named = json!([report[side]["program"], report[side]["version"]]);
            assert_eq!(named, json!([program, env!("CARGO_PKG_VERSION")]));
        }
        let machine = &report["machine"];
        assert!(machine["cores"].as_u64() >= Some(1) && machine["kernel"].is_string(), "{machine}");
    }
}

#[test]
fn the_histogram_has_every_request_and_agrees_with_the_report() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let flags = format!("-k 9 -n 1000 --histogram {}", file.path().display());
    let latency = &run_on_a_new_server(&flags, b"").report()["latency_us"];
    let text = std::fs::read_to_string(file).unwrap();
    assert!(text.starts_with("       Value     Percentile TotalCount 1/(1-Percentile)\n\n"));
    let numbers = |line: &str| line.split_whitespace().map(|it| it.parse().unwrap()).collect();
    let rows: Vec<Vec<f64>> =
        text.lines().skip(2).filter(|line| !line.starts_with("#[")).map(numbers).collect();
    let median = rows.iter().find(|row| row[1] == 0.5).unwrap();
    assert_eq!(json!([median[0], median[3]]), json!([latency["p50"], 2.0]));
    assert_eq!(json!(rows.last()), json!([latency["max"], 1.0, 1000.0]));
    assert!(rows.is_sorted() && text.contains("Total count    =         1000]"), "{text}");
}
