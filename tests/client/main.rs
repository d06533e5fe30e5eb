//! The client library, with nothing but ebbcache.

mod failure;
mod interleavings;
mod leases;
mod sharing;
mod sickness;
mod stand_ins;
mod suite;

use ebbcache::TestServer;
use ebbcache::client::{
    Backend, Client, Distribution, Error, Hash, Local, Protocol, Remote, RemoteBuilder, TwoLevel,
};

fn builder(servers: &[TestServer]) -> RemoteBuilder {
    servers
        .iter()
        .fold(Remote::builder(), |builder, server| builder.servers(&server.address().to_string()))
}

fn start<const N: usize>() -> [TestServer; N] {
    [(); N].map(|()| TestServer::start().unwrap())
}

fn local() -> Local {
    Local::new(32 << 20).unwrap()
}

#[test]
fn remote_text_on_three_servers() {
    let servers = start::<3>();
    suite::run(|| builder(&servers).distribution(Distribution::Ketama).build().unwrap());
}

#[test]
fn remote_binary() {
    let servers = start::<1>();
    suite::run(|| builder(&servers).protocol(Protocol::Binary).build().unwrap());
}

#[test]
fn in_process() {
    let cache = local();
    suite::run(|| cache.concurrent_handle().unwrap());
    suite::stale_values(|| Client::new(cache.concurrent_handle().unwrap()));
}

#[test]
fn two_levels() {
    let servers = start::<1>();
    let open = || TwoLevel::new(local(), builder(&servers).build().unwrap());
    suite::run(open);
    suite::stale_values(|| Client::new(open()));
}

/// It runs itself as another process, in which no other test's sockets are copied.
#[test]
fn a_client_survives_a_fork() {
    if let Ok(server) = std::env::var("FORK_WITH") {
        return suite::both_sides_of_a_fork_get_their_own_values(
            &Client::connect(&server).unwrap(),
        );
    }
    let [server] = start();
    let mut alone = std::process::Command::new(std::env::current_exe().unwrap());
    alone.args(["--exact", "a_client_survives_a_fork"]);
    let ran = alone.env("FORK_WITH", server.address().to_string()).output().unwrap();
    let said = String::from_utf8_lossy(&ran.stdout);
    assert!(said.contains("ok. 1 passed"), "{said}");
}

#[test]
fn two_levels_read_through_and_write_to_both() {
    let servers = start::<2>();
    let remote = |level: usize| builder(&servers[level..=level]).build().unwrap();
    let (cache, front, back) = (
        Client::new(TwoLevel::new(remote(0), remote(1))),
        Client::new(remote(0)),
        Client::new(remote(1)),
    );
    back.set("read", 1).unwrap();
    assert_eq!((cache.get("read").unwrap(), front.get("read").unwrap()), (Some(1), Some(1)));
    cache.set("written", 2).unwrap();
    assert_eq!((front.get("written").unwrap(), back.get("written").unwrap()), (Some(2), Some(2)));
}

#[test]
fn a_namespace_can_be_left_out_of_the_hash() {
    let servers = start::<3>();
    let (remote, cache) = (
        builder(&servers).build().unwrap(),
        Client::new(builder(&servers).build().unwrap()).namespace("ns"),
    );
    for (key, counts) in ('a'..='z').map(String::from).zip([true, false].into_iter().cycle()) {
        cache.hash_namespace(counts).set(&key, 1).unwrap();
        let home = remote.server_index(if counts { format!("ns:{key}") } else { key.clone() });
        assert_eq!(
            Client::new(builder(&servers[home..=home]).build().unwrap())
                .get(format!("ns:{key}"))
                .unwrap(),
            Some(1)
        );
    }
}

#[test]
fn both_protocols_log_in_and_a_bad_login_is_no_miss() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "app:pass word").unwrap();
    let servers = [TestServer::with_flags(&["-Y", file.path().to_str().unwrap()]).unwrap()];
    for protocol in [Protocol::Text, Protocol::Binary] {
        let builder = builder(&servers).protocol(protocol);
        let get = |builder: RemoteBuilder| Client::new(builder.build().unwrap()).get::<u8>("k");
        assert!(matches!(get(builder.clone()), Err(Error::Authentication(_))));
        assert!(matches!(
            get(builder.clone().login("app", "wrong")),
            Err(Error::Authentication(_))
        ));
        assert_eq!(get(builder.login("app", "pass word")).unwrap(), None);
    }
}

#[test]
fn a_url_may_hold_a_login_which_is_never_shown() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "app:se@cret/,%").unwrap();
    let server = TestServer::with_flags(&["-Y", file.path().to_str().unwrap()]).unwrap();
    let url = |login| format!("memcache://{login}@{}", server.address());
    for protocol in [Protocol::Text, Protocol::Binary] {
        for login in ["app:se%40cret%2F%2C%25", "%61pp:se@cret/%2c%"] {
            let builder = Remote::builder().servers(&url(login)).login("app", "other");
            let remote = builder.clone().protocol(protocol).build().unwrap();
            assert!(!format!("{builder:?} {remote:?}").contains("cret"));
            Client::new(remote).set("k", 1).unwrap();
        }
    }
    let refused = Client::connect(&url("app:secret")).unwrap().get::<u8>("k");
    assert!(matches!(refused, Err(Error::Authentication(_))));
    let slips = "redis://app:secret@a app:secret@a:1 memcache://secret@a memcache://:secret@a \
        memcache://app:secret@a:x memcache://app:secret@a?b=c memcache://app:secret,more@a \
        memcache://app:1,secret!,more@a memcache://app:secret%ff@a";
    for slip in slips.split(' ') {
        let error = Client::connect(slip).unwrap_err().to_string();
        assert!(!error.contains("secret"), "{error}");
    }
}

/// The `external` tests compare with libmemcached and twemproxy themselves.
#[test]
fn keys_stay_where_they_were_released_to_be() {
    let cases = [
        ("default", "modula", "2400111021110121"),
        ("md5", "ketama_weighted", "2043400421141321"),
        ("crc", "modula", "2204113230244100"),
        ("fnv1_32", "ketama", "2423421210242040"),
        ("fnv1a_32", "consistent", "1414434441434212"),
        ("fnv1_64", "ketama_spy", "1241144301004144"),
        ("fnv1a_64", "modula", "3221312321431003"),
        ("jenkins", "ketama", "2340200011102200"),
        ("hsieh", "modula", "4104001241314222"),
        ("murmur", "ketama_spy", "4442144110114132"),
    ];
    for (hash, distribution, expected) in cases {
        let builder =
            Remote::builder().servers("a,b:11212,c,d:1,e").hash(hash.parse::<Hash>().unwrap());
        let remote = builder.distribution(distribution.parse().unwrap()).build().unwrap();
        let homes: String =
            (1..=16).map(|len| remote.server_index("ké y".repeat(len)).to_string()).collect();
        assert_eq!(homes, expected, "{hash} {distribution}");
    }
}

/// The answers are those of pymemcache 3.5.2 and Dalli 3.0.6.
#[test]
fn every_form_of_address_is_placed_as_python_and_ruby_do() {
    let cases = [
        ("pymemcache", "02230330443041314402430222400212"),
        ("dalli", "13330140301304121101013011041411"),
    ];
    for (distribution, expected) in cases {
        let builder = Remote::builder().servers("a,b:11212:3,[::1]:5,/run/s,e");
        let builder = builder.distribution(distribution.parse().unwrap());
        let remote = builder.clone().build().unwrap();
        let homes: String =
            (1..=32).map(|len| remote.server_index("ké€😀".repeat(len)).to_string()).collect();
        assert_eq!(homes, expected, "{distribution}");
        assert!(builder.hash(Hash::Md5).build().is_err());
    }
}
