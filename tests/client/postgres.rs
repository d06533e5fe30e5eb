//! The Postgres backend. It is part of the `external` tests.

use std::io::ErrorKind;
use std::process::Command;
use std::thread::scope;
use std::time::Duration;

use ebbcache::client::{Client, Error, Local, Postgres, Result, TwoLevel};

use crate::{setting, suite};

const MINUTE: Duration = Duration::from_secs(60);

fn connect(more_parameters: &str, table: &str) -> Result<Postgres> {
    Postgres::connect(&format!("{} {more_parameters}", setting("POSTGRES")), table)
}

fn patient(table: &str) -> Postgres {
    connect("connect_timeout=60", table).unwrap()
}

fn psql(sql: &str) -> String {
    let done = Command::new("psql").args([&setting("POSTGRES"), "-XAtc", sql]).output().unwrap();
    assert!(done.status.success(), "{done:?}");
    String::from_utf8(done.stdout).unwrap().trim().into()
}

#[test]
fn the_suite() {
    suite::run(|| patient("odd \"name\"; --"));
    suite::stale_values(|| Client::new(patient("odd \"name\"; --")));
    let stacked = || TwoLevel::new(Local::new(32 << 20).unwrap(), patient("stacked"));
    suite::run(stacked);
    suite::stale_values(|| Client::new(stacked()));
}

#[test]
fn a_fork() {
    suite::both_sides_of_a_fork_get_their_own_values(&Client::new(patient("forked")));
}

#[test]
fn a_released_table_and_lost_connections() {
    psql(include_str!("../fixtures/postgres-v1.sql"));
    let cache = Client::new(patient("released"));
    let item = cache.get_item::<String>("a b").unwrap().unwrap();
    assert_eq!(
        (item.value.as_str(), item.flags, cache.get::<String>("expired").unwrap()),
        ("41", u32::MAX, None)
    );
    let others = "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE pid <> pg_backend_pid() AND datname IS NOT NULL";
    psql(others);
    cache.incr("a b", 1).unwrap();
    psql(others);
    cache.append("a b", 0).unwrap();
    assert_eq!(cache.get("a b").unwrap(), Some(420));

    psql("CREATE TABLE foreign_table (key bytea)");
    assert!(connect("", "foreign_table").is_err());
}

/// Processes of the test's own database, stopped until this is dropped.
struct Frozen(Vec<String>);

impl Frozen {
    fn signal(&self, name: &str) {
        let script = format!("kill -{name} \"$@\"");
        assert!(
            Command::new("sh")
                .args(["-c", &script, "sh"])
                .args(&self.0)
                .status()
                .unwrap()
                .success()
        );
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.signal("CONT");
    }
}

#[test]
fn every_call_has_a_time_limit() {
    let limit = Duration::from_millis(300);
    let backend = connect("connect_timeout=60 application_name=frozen", "limited").unwrap();
    let (hasty, cache) = (Client::new(backend.clone().timeout(limit)), Client::new(backend));
    let frozen = Frozen(vec![
        psql("SELECT split_part(pg_read_file('postmaster.pid'), E'\\n', 1)"),
        psql("SELECT pid FROM pg_stat_activity WHERE application_name = 'frozen'"),
    ]);
    frozen.signal("STOP");
    let errors = [
        (hasty.get::<u8>("k").err(), "300ms"),
        (hasty.set("k", 1).err(), "300ms"),
        (hasty.append("k", 1).err(), "300ms"),
        (hasty.delete_many(["k"]).err(), "300ms"),
        (hasty.stats().remove(0).stats.err(), "300ms"),
        (connect("connect_timeout=2", "limited").err(), "2s"),
    ];
    for (error, limit) in errors {
        let Some(Error::Unavailable { source, .. }) = error else { panic!("{error:?}") };
        assert_eq!(source.kind(), ErrorKind::TimedOut);
        assert_eq!(source.to_string(), format!("no answer in {limit}"));
    }
    drop(frozen);
    assert_eq!(cache.add_or_get("k", 2).unwrap(), 2);
}

#[test]
fn inside_a_tokio_runtime() {
    let work = || {
        let cache = Client::new(patient("in_tokio"));
        cache.set("k", 1).unwrap();
        assert_eq!(cache.incr("k", 1).unwrap(), Some(2));
        assert!(connect("dbname=absent", "in_tokio").is_err());
    };
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        work();
        tokio::task::spawn_blocking(work).await.unwrap();
    });
}

#[test]
fn racing_writes_under_any_isolation() {
    for level in ["serializable", r"repeatable\\ read"] {
        let options = format!("options='-c default_transaction_isolation={level}'");
        let connect = || Client::new(connect(&options, level).unwrap().timeout(MINUTE));
        let race = |thread: usize| {
            let (cache, mut keys) = (connect(), ["a", "b", "c"]);
            keys.rotate_left(thread % 3);
            cache.add("count", 0).unwrap();
            for round in 0..150 {
                cache.set("a", round).unwrap();
                if round % 10 == 0 {
                    cache.incr("count", 1).unwrap();
                    cache.set_many(keys.map(|key| (key, round))).unwrap();
                    cache.delete_many(keys).unwrap();
                }
            }
        };
        scope(|scope| (0..6).for_each(|thread| _ = scope.spawn(move || race(thread))));
        assert_eq!(connect().get("count").unwrap(), Some(6 * 15));
    }
}

/// What the reference of `Postgres::connect` says of them.
#[test]
fn connection_strings() {
    let (port, folder) = (psql("SHOW port"), psql("SHOW unix_socket_directories"));
    let good = [
        format!("postgres://test@127.0.0.1:{port}/postgres"),
        format!(
            "postgresql://test:unused@localhost:{port}/postgres?connect_timeout=9&sslmode=disable"
        ),
        format!("postgresql://test@{}:{port}/postgres", folder.replace('/', "%2F")),
        format!("postgresql:///postgres?host={folder}&port={port}&user=test"),
        format!("host={folder} port = {port} user='test' dbname=postgres sslmode=prefer"),
        format!("hostaddr=127.0.0.1 port={port} user=test dbname=postgres application_name='a b'"),
        format!(
            "host=127.0.0.1 port={port} user=test dbname=postgres tcp_user_timeout=9000 keepalives=1 \
             keepalives_idle=60 keepalives_interval=5 load_balance_hosts=random channel_binding=prefer \
             sslnegotiation=postgres target_session_attrs=read-write"
        ),
        format!("host={folder}/absent,127.0.0.1 port={port} user=test dbname=postgres"),
    ];
    for parameters in good {
        Postgres::connect(&parameters, "forms")
            .unwrap_or_else(|error| panic!("{parameters}: {error}"));
    }
    let bad_pairs = [
        ("colour=red", "colour"),
        ("port=five", "port"),
        ("connect_timeout=soon", "connect_timeout"),
        ("sslmode=verify-full", "sslmode"),
        ("sslmode=allow", "sslmode"),
        ("sslmode=require", "TLS"),
        ("channel_binding=require", "channel binding"),
        ("service=cache", "service"),
        ("passfile=pgpass", "passfile"),
        ("keepalives_count=3", "keepalives_count"),
        ("target_session_attrs=primary", "target_session_attrs"),
        ("password='open", "unterminated"),
        ("dbname=absent", "absent"),
        ("options=--colour=red", "colour"),
    ];
    let bad_wholes = [
        ("postgres", "KEY=VALUE"),
        ("dbname=postgres", "host"),
        ("", "host"),
        ("mysql://app:secret@127.0.0.1/db?a=b", "mysql"),
    ];
    let pairs = bad_pairs.map(|(pair, cause)| (connect(pair, "forms"), cause));
    let wholes = bad_wholes.map(|(whole, cause)| (Postgres::connect(whole, "forms"), cause));
    for (result, cause) in pairs.into_iter().chain(wholes) {
        let error = result.unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains("secret"), "{cause}: {error}");
    }
}
