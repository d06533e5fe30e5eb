//! The client library against other software. `scripts/interop.sh` starts that and runs these.

#[path = "client/suite.rs"]
mod suite;

#[path = "client/postgres.rs"]
mod postgres;

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use ebbcache::client::{Client, Protocol, Remote, Tls};

fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("${name} is not set; run scripts/interop.sh"))
}

#[test]
fn servers() {
    for server in setting("SERVERS").split(' ') {
        for protocol in [Protocol::Text, Protocol::Binary] {
            suite::run(|| Remote::builder().servers(server).protocol(protocol).build().unwrap());
        }
        suite::stale_values(|| Client::connect(server).unwrap());
        suite::both_sides_of_a_fork_get_their_own_values(&Client::connect(server).unwrap());
    }
}

/// It hangs up on `gat`, which must not keep the next call away.
fn behind_twemproxy() -> Client {
    let builder = Remote::builder().servers(&setting("SERVERS")).dead_time(Duration::ZERO);
    Client::new(builder.build().unwrap())
}

#[test]
fn leases_through_twemproxy() {
    let connect = || Client::connect(&setting("SERVERS")).unwrap();
    suite::computed_once(|| connect().on_failure(|failure| panic!("{failure}")));
    suite::in_pairs(behind_twemproxy);
    suite::waiters_compute_at_once(&connect(), || Ok(vec![0u8; 2 << 20]));
}

#[test]
fn twemproxy_with_a_dead_backend() {
    let cache = behind_twemproxy();
    let keys: Vec<_> = (0..100).map(|number| format!("{number}-key")).collect();
    let (kept, lost): (Vec<_>, Vec<_>) = keys.iter().partition(|key| cache.set(key, 1).is_ok());
    assert!(!kept.is_empty() && !lost.is_empty());
    suite::every_read_misses(&cache, lost[0]);
    assert_eq!(cache.get_many::<_, u8>(&keys).unwrap().len(), kept.len());
    for key in kept {
        assert!(cache.delete(key).unwrap());
        assert_eq!(cache.fetch(key, || 2).unwrap(), 2);
    }
}

#[test]
fn a_server_at_its_connection_limit() {
    let server = setting("SERVERS");
    let _others: Vec<_> =
        (0..200).map(|_| std::net::TcpStream::connect(&server).unwrap()).collect();
    for protocol in [Protocol::Text, Protocol::Binary] {
        let builder = Remote::builder().servers(&server).protocol(protocol);
        let remote = builder.dead_time(Duration::ZERO).build().unwrap();
        suite::every_read_misses(&Client::new(remote), "k");
    }
}

/// The holder is this test, run as another process.
#[test]
fn a_killed_holder_is_replaced() {
    let cache = Client::connect(&setting("SERVERS")).unwrap();
    if std::env::var_os("IS_HOLDER").is_some() {
        _ = cache.lease_time(Duration::from_secs(1)).fetch("killed", || {
            eprintln!("computing");
            std::thread::sleep(Duration::from_secs(60));
            1
        });
        return;
    }
    let mut holder = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "a_killed_holder_is_replaced", "--nocapture"])
        .env("IS_HOLDER", "1")
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let said = BufReader::new(holder.stderr.take().unwrap()).lines().next();
    holder.kill().and_then(|()| holder.wait()).unwrap();
    assert_eq!(said.unwrap().unwrap(), "computing");
    let cache = cache.on_failure(|failure| panic!("{failure}"));
    assert_eq!([2, 3].map(|value| cache.fetch("killed", || value).unwrap()), [2, 2]);
}

#[test]
fn tls_with_a_client_certificate_and_a_login() {
    let file = |name| format!("{}/{name}", setting("CERTIFICATES"));
    let tls = Tls::trusting(file("ca.crt"))
        .unwrap()
        .identity(file("client.crt"), file("client.key"))
        .unwrap();
    let builder = Remote::builder().servers(&setting("SERVERS")).login("app", "secret");
    suite::run(|| builder.clone().tls(tls.clone()).build().unwrap());
    assert!(
        Client::new(builder.tls(tls.server_name("other.invalid")).build().unwrap())
            .set("k", 1)
            .is_err()
    );
}

#[test]
fn placement_matches_libmemcached() {
    let keys: Vec<String> = (0..600)
        .map(|number| format!("{}{number}{}", "k".repeat(number % 29), "é".repeat(number % 3)))
        .collect();
    let lists = [
        "10.0.0.1:11211:1,10.0.0.2:11211:1,10.0.0.3:11212:1",
        "a:11211:3,b:4000:1,cache.example:11211:7,d:1:2,e:2:1",
        "a:1:1,a:2:1,a:3:1,a:4:1,a:5:1,a:6:1,a:7:1",
        "a:11211:1,b:11212:1,c:11211:1,d:1:1,e:11211:1",
    ];
    for hash in
        ["default", "md5", "crc", "fnv1_32", "fnv1a_32", "fnv1_64", "fnv1a_64", "jenkins", "murmur"]
    {
        for (distribution, servers) in ["modula", "ketama", "ketama_weighted", "ketama_spy"]
            .into_iter()
            .flat_map(|name| lists.map(|list| (name, list)))
        {
            let script =
                concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/libmemcached_placement.py");
            let output = Command::new("python3")
                .args([script, hash, distribution, servers])
                .args(&keys)
                .output()
                .unwrap();
            let remote = Remote::builder()
                .servers(servers)
                .hash(hash.parse().unwrap())
                .distribution(distribution.parse().unwrap())
                .build()
                .unwrap();
            let ours: String =
                keys.iter().map(|key| remote.server_index(key).to_string()).collect();
            assert_eq!(
                ours,
                String::from_utf8_lossy(&output.stdout).trim(),
                "{hash} {distribution} {servers}"
            );
        }
    }
}
