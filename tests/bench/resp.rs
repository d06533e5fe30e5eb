//! `--protocol resp`, against a small stand-in for Valkey.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use ebbcache::TestServer;
use serde_json::json;

use crate::{run, serve};

/// For each key, the arguments of its last `SET`: the value, and any expiry.
type Items = Arc<Mutex<HashMap<String, Vec<String>>>>;

fn read_command(input: &mut impl BufRead) -> io::Result<Vec<String>> {
    let mut line = || input.lines().next().unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()));
    let count: usize = line()?.strip_prefix('*').unwrap().parse().unwrap();
    let argument = |_| {
        let (length, argument) = (line()?, line()?);
        assert_eq!(length, format!("${}", argument.len()));
        Ok(argument)
    };
    (0..count).map(argument).collect()
}

fn answer(command: &[String], items: &Items) -> String {
    let bulk = |text: &str| format!("${}\r\n{text}\r\n", text.len());
    let mut items = items.lock().unwrap();
    let get = |key: &String| items.get(key).map_or("$-1\r\n".into(), |item| bulk(&item[0]));
    match (command[0].as_str(), &command[1..]) {
        ("GET", [key]) => get(key),
        ("MGET", keys) => format!("*{}\r\n{}", keys.len(), String::from_iter(keys.iter().map(get))),
        ("SET", [key, item @ ..]) => {
            items.insert(key.clone(), item.to_vec());
            "+OK\r\n".into()
        }
        ("INFO", _) => bulk("# Server\r\nredis_version:7.2.4\r\nvalkey_version:8.1.0\r\n"),
        _ => panic!("{command:?}"),
    }
}

/// `change` sees each reply before it is sent.
pub fn server(change: fn(String) -> String) -> (SocketAddr, Items) {
    let items = Items::default();
    let shared = items.clone();
    let address = serve(move |mut stream| {
        let mut input = BufReader::new(stream);
        loop {
            stream.write_all(change(answer(&read_command(&mut input)?, &shared)).as_bytes())?;
        }
    });
    (address, items)
}

const FLAGS: &str = "--json --protocol resp -c 2 -k 50 -n 200";

#[test]
fn hits_and_misses_are_counted_for_each_key() {
    for (flags, hits, misses, sets) in [
        ("-g 100 -d 8 -v 0-400000", 200, 0, 0),
        ("-g 100 --multiget 5 --rate 100000", 1000, 0, 0),
        ("-g 100 --multiget 5 --no-prefill", 0, 1000, 0),
        ("-g 0", 0, 0, 200),
        ("--cache-aside --distribution sequential --multiget 3 -c 1", 550, 50, 50),
    ] {
        let ran = run(server(|reply| reply).0, &format!("{FLAGS} {flags}"), b"");
        assert_eq!(ran.figures("hits misses sets"), [0, hits, misses, sets], "{flags}");
        let server = &ran.report()["server"];
        assert_eq!(json!([server["program"], server["version"]]), json!(["valkey", "8.1.0"]));
    }
}

#[test]
fn a_ttl_means_what_it_does_in_memcached() {
    for (ttl, expiry) in [(0, ""), (2_592_000, "EX 2592000"), (2_592_001, "EXAT 2592001")] {
        let (address, items) = server(|reply| reply);
        assert_eq!(run(address, &format!("{FLAGS} --ttl {ttl}"), b"").code, 0);
        assert_eq!(items.lock().unwrap()["key:0000000000000007"][1..].join(" "), expiry);
    }
}

#[test]
fn wrong_replies_are_noticed() {
    let (address, _) = server(|reply| reply.replace('a', "b"));
    let ran = run(address, &format!("{FLAGS} -g 100 -v 2000 --multiget 2"), b"");
    assert_eq!(ran.figures("hits wrong_values"), [1, 0, 400]);
    let (address, _) = server(|reply| reply.replace("+OK", "-OOM it is full"));
    assert_eq!(run(address, &format!("{FLAGS} -g 0"), b"").figures("sets errors"), [1, 0, 200]);
    let (address, _) = server(|reply| reply.replace("*3", "*2"));
    let ran = run(address, &format!("{FLAGS} --multiget 3"), b"");
    assert!(ran.code == 2 && ran.errors.contains("a list of the wrong length"), "{ran:?}");
}

#[test]
fn what_resp_cannot_do_is_refused() {
    let (address, _) = server(|reply| reply);
    for (flags, said) in [
        ("--trace -", "only gets and sets"),
        ("--udp", "neither UDP nor logins"),
        ("--user a --password b", "neither UDP nor logins"),
    ] {
        let ran = run(address, &format!("{FLAGS} {flags}"), b"key,operation\na,set\na,delete\n");
        assert!(ran.code == 2 && ran.errors.contains(said), "{flags}: {ran:?}");
    }
    let server = TestServer::start().unwrap();
    let ran = run(server.address(), FLAGS, b"");
    assert!(ran.code == 2 && ran.errors.contains("other than RESP: ERROR"), "{ran:?}");
}
