mod files;
mod variables;

use std::fs;

use super::memory::Memory;
use super::*;
use crate::limits::{KIB, MIB};
use crate::store::{Reserve, ReserveSize};

const GIB: usize = 1024 * MIB;

/// The line is split as a shell would.
fn try_config(environment: &Environment, line: &str) -> Result<Config, String> {
    match parse_in(environment, shlex::split(line).unwrap()).map_err(|error| error.to_string())? {
        Invocation::Serve(config) | Invocation::Check(config) => Ok(*config),
        Invocation::Print(text) => Err(text),
    }
}

impl Config {
    /// With a fixed seed.
    pub fn from_flags(flags: &str) -> Config {
        let mut config = try_config(&Environment::default(), flags).unwrap();
        config.store.seed = Some(1);
        config
    }
}

fn describe(endpoints: &[Endpoint]) -> Vec<String> {
    endpoints.iter().map(|at| format!("{} {} {}", at.host, at.port, at.protocol.name())).collect()
}

fn addresses(flags: &str) -> Vec<String> {
    describe(&Config::from_flags(flags).listeners)
}

fn with_variables(options: &str, listen: &str, line: &str) -> Result<Config, String> {
    let environment =
        Environment { options: options.into(), listen: listen.into(), ..Environment::default() };
    try_config(&environment, line)
}

#[test]
fn addresses_in_every_form() {
    assert_eq!(addresses(""), ["127.0.0.1 11211 auto-negotiate"]);
    assert_eq!(addresses("-B line"), ["127.0.0.1 2000 line"]);
    assert_eq!(addresses("-B lite localhost 9"), ["localhost 9 lite"]);
    assert_eq!(
        addresses("-B ascii -p 5 -l '::1;[::1]:6' -l proto[binary]:*:7"),
        ["::1 5 ascii", "::1 6 ascii", "* 7 binary"]
    );
    assert_eq!(
        addresses("-B ascii -l proto[negotiating]:tag[a]:one:1,tag_b_:[::1]:-1"),
        ["one 1 auto-negotiate", "::1 0 ascii"]
    );
    assert!(addresses("-s /run/cache.sock -p 5").is_empty());
}

#[test]
fn udp_follows_the_addresses_and_leads_the_tcp_port() {
    let ports = |flags| {
        let config = Config::from_flags(flags);
        [config.listeners, config.udp_listeners]
            .map(|all| all.iter().map(|at| at.port).collect::<Vec<_>>())
    };
    assert_eq!(ports("-U 0"), [vec![11211], vec![]]);
    assert_eq!(ports("-U 7"), [[7], [7]]);
    assert_eq!(ports("-U 7 -p 8 -l a,b:9"), [[8, 9], [7, 9]]);
    assert_eq!(ports("-U -1 -p -1"), [[0], [0]]);
    assert_eq!(ports("-U 7 -s socket"), [[0; 0], [0; 0]]);
}

#[test]
#[cfg(feature = "tls")]
fn a_prefix_overrides_the_verify_mode() {
    use ClientCertificates::*;
    let tls = "-Z -o ssl_chain_cert=crt,ssl_ca_cert=ca,ssl_verify_mode=1";
    let config = Config::from_flags(&format!("{tls} -l a,mtls:b,btls:c,notls:d"));
    let demands: Vec<_> =
        config.listeners.iter().map(|at| (at.uses_tls, at.client_certificates)).collect();
    assert_eq!(
        demands,
        [(true, CheckedIfSent), (true, Required), (true, Ignored), (false, Ignored)]
    );
    let config =
        |flags| try_config(&Environment::default(), &format!("-Z -o ssl_chain_cert=crt {flags}"));
    for flags in ["-l mtls:a", "-o ssl_verify_mode=2"] {
        assert!(config(flags).unwrap().notices[0].contains("ssl_ca_cert"));
    }
    assert!(config("-s socket").unwrap_err().contains("-s"));
}

#[test]
fn the_last_of_a_repeated_flag_wins_and_sizes_take_units() {
    let config = Config::from_flags("-m 8 --memory-limit=1g -I 32m -vv");
    assert_eq!((config.store.memory_bytes, config.store.item_limit_bytes), (GIB, 32 * MIB));
    assert_eq!((config.verbosity, config.budgets.buffer_bytes), (2, 64 * MIB));
    let sizes =
        [("512Mi", 512 * MIB), ("2GiB", 2 * GIB), ("1.5g", 1536 * MIB), ("4096k", 4096 * KIB)];
    assert_eq!(Config::from_flags("-I 2097152b").store.item_limit_bytes, 2 * MIB);
    for (text, bytes) in sizes {
        assert_eq!(Config::from_flags(&format!("-m {text}")).store.memory_bytes, bytes);
    }
}

#[test]
fn words_are_read_as_memcached_reads_them() {
    let config = Config::from_flags(
        "'-m 256' '-u 11211' '-P /run/pid' '' --conn=9 --verbose=2 -b 0 -a 0770 '-o idle_timeout=5'",
    );
    assert_eq!((config.store.memory_bytes, config.max_connections), (256 * MIB, 9));
    assert_eq!(
        (config.user.unwrap(), config.pid_file.unwrap()),
        ("11211".into(), "/run/pid".into())
    );
    assert_eq!(
        (config.verbosity, config.backlog, config.unix_mode, config.idle_timeout_secs),
        (1, 0, 0o770, 5)
    );
    assert!(config.notices.is_empty());
    assert!(!Config::from_flags("-o drop_privileges,no_drop_privileges").filters_system_calls);
}

#[test]
fn what_is_not_taken_as_given_gets_a_notice() {
    let cases = [
        ("-DFOREGROUND", "-D FOREGROUND is read as F,"),
        ("-m 819.2", "-m 819.2 is read as 819,"),
        ("-c 64k", "-c 64k is read as 64,"),
        ("-p 11211/tcp", "-p 11211/tcp is read as 11211,"),
        ("-a 0770x", "-a 0770x is read as 0770,"),
        ("-o idle_timeout=60s", "is read as idle_timeout=60,"),
        ("-o ssl_verify_mode=2,ssl_key=key", "TLS is off"),
        ("-s socket -p 5", "-s turns TCP and UDP off"),
        ("-o ext_item_size=64", "no effect: -o ext_item_size"),
        (
            "-t 4 -f 1.1 -n 48 -N 1 -U 0 -o modern,hashpower=20",
            "no effect: -t, -f, -n, -N, -o modern, -o hashpower",
        ),
    ];
    for (flags, notice) in cases {
        let notices = Config::from_flags(flags).notices;
        assert!(notices.len() == 1 && notices[0].contains(notice), "{flags}: {notices:?}");
    }
}

#[test]
fn a_flag_that_guards_nothing_is_left_out_if_it_cannot_be_read() {
    for flags in
        ["-U ''", "-U off", "-b -5", "-b x", "-a u+rw", "-a 999", "-D é", "-o idle_timeout=-1"]
    {
        let config = Config::from_flags(flags);
        let [notice] = &config.notices[..] else { panic!("{flags}: {:?}", config.notices) };
        assert!(notice.contains(&flags[..2]) && notice.ends_with("without it"), "{notice}");
        assert!(config.udp_listeners.is_empty() && config.detail_delimiter.is_none());
        assert_eq!((config.backlog, config.unix_mode, config.idle_timeout_secs), (1024, 0o700, 0));
    }
}

#[test]
fn a_bad_flag_gives_one_line_that_names_it() {
    let cases = [
        ("--frob", "frob"),
        ("-d start", "argument start"),
        ("-o slab_reassign slab_automove", "joined by commas"),
        ("'-m 64 -c 10'", "an argument of its own"),
        ("'-o modern -Y users'", "an argument of its own"),
        ("'-l 0.0.0.0 -Y users'", "an argument of its own"),
        ("'-U 0 -Y users'", "an argument of its own"),
        ("-m 64b", "-m 64b"),
        ("-p 70000", "-p 70000"),
        ("-m 0", "-m 0"),
        ("-m 101%", "-m 101%"),
        ("-m 16,384", "-m 16,384"),
        ("-c 0k", "-c 0k"),
        ("-m 2 -I 2m", "half"),
        ("-U 11211 -Y users", "UDP"),
        ("-U 11211 -S", "UDP"),
        ("-o ext_path=/x:1g", "extstore is not supported: remove"),
        ("-o proxy_config=x", "proxy is not supported: keep"),
        ("-o nonsense", "nonsense"),
        ("-S", "MEMCACHED_SASL_PWDB"),
        ("-Z", "-Z needs"),
        ("-l mtls:127.0.0.1:1", "needs -Z"),
        ("-l proto[x]:h:1", "protocol"),
        ("--metrics 9150", "ADDRESS:PORT"),
        ("--buffer-memory 1", "at least 2"),
    ];
    for (flags, cause) in cases {
        let error = try_config(&Environment::default(), flags).unwrap_err();
        assert!(error.contains(cause) && !error.contains('\n'), "{flags}: {error}");
    }
}

#[test]
fn the_command_line_overrides_the_variables() {
    let options =
        "\u{feff}-m 8 -c 5 # small\r\n-vv -F -P '/a b' -o idle_timeout=1,drop_privileges\r\n";
    let config = with_variables(options, "", "-m 16 -v -o idle_timeout=2").unwrap();
    assert_eq!(
        (config.store.memory_bytes, config.max_connections, config.verbosity),
        (16 * MIB, 5, 1)
    );
    assert_eq!((config.idle_timeout_secs, config.pid_file.unwrap()), (2, "/a b".into()));
    assert!(!config.allows_flush && config.filters_system_calls && config.has_default_address);

    let places = [
        ("", "a, b:2 c", "-p 1", "a:1 b:2 c:1"),
        ("-l b -p 2", "a", "", "b:2"),
        ("-l b -p 2", "a", "-l c", "c:2"),
        ("b 2", "a", "-p 3", "b:3"),
        ("-p 2", "a", "c 3", "c:3"),
        ("-s socket", "a", "-p 3", "a:3"),
        ("-l b", "a", "-s socket", ""),
    ];
    for (options, listen, line, expected) in places {
        let config = with_variables(options, listen, line).unwrap();
        let found: Vec<_> =
            config.listeners.iter().map(|at| format!("{}:{}", at.host, at.port)).collect();
        assert_eq!((found.join(" ").as_str(), config.has_default_address), (expected, false));
    }
}

#[test]
fn a_stray_word_in_the_variable_is_refused_whatever_the_command_line_has() {
    for line in ["", "-l a", "a 1", "-s socket"] {
        let error = with_variables("-o modern drop_privileges", "", line).unwrap_err();
        assert!(error.contains("argument drop_privileges"), "{line}: {error}");
    }
}

#[test]
fn an_empty_e_names_no_snapshot() {
    let config = with_variables("-e file", "", "-e ''").unwrap();
    assert!(config.snapshot.is_none() && config.notices[0].contains("will not be saved"));
}

#[test]
fn a_fault_in_a_variable_names_it() {
    for options in ["-m lots", "--frob", "-P 'open", "-o nonsense", "-l a:b"] {
        assert!(with_variables(options, "", "").unwrap_err().starts_with("EBBCACHE_OPTIONS: "));
    }
    assert!(with_variables("", "a:b", "").unwrap_err().starts_with("EBBCACHE_LISTEN a:b"));
}

/// On a machine of 8 GiB.
fn in_container(container_bytes: Option<usize>, line: &str) -> Config {
    let memory =
        Memory { machine_bytes: Some(8 * GIB), available_bytes: Some(4 * GIB), container_bytes };
    try_config(&Environment { memory, ..Environment::default() }, line).unwrap()
}

#[test]
fn memory_is_measured_against_the_container_or_else_the_machine() {
    for (limit, expected) in [(Some(GIB), 768 * MIB), (None, 6 * GIB)] {
        let config = in_container(limit, "-m 75%");
        assert_eq!((config.store.memory_bytes, config.notices.len()), (expected, 0));
    }
    let beyond = in_container(None, "-m 16384");
    assert_eq!((beyond.budgets.buffer_bytes, beyond.notices.len()), (64 * MIB, 0));
}

#[test]
fn taking_less_than_m_at_the_start_gets_a_warning() {
    let taken_at_once = |line| in_container(Some(GIB), line).store.fault_in_bytes / MIB;
    assert_eq!(["-m 2048", "-m 2048 -L", "-m 2048 -k"].map(taken_at_once), [0, 896, 896]);
    assert!(in_container(None, "-m 4096 -k").notices[0].contains("-k: only 3584 MB"));
    assert!(in_container(None, "-m 1024 -k").notices.is_empty());
}

#[test]
fn the_buffers_get_what_the_limit_leaves() {
    let cases = [
        (128, "-m 75%", 21),
        (128, "-m 75% -c 100", 21),
        (128, "-m 110", 16),
        (256, "-m 75%", 53),
        (1024, "-m 75%", 64),
        (1024, "-m 75% -c 16384", 64),
        (128, "-m 64 --buffer-memory 20", 20),
    ];
    for (limit, line, expected) in cases {
        let config = in_container(Some(limit * MIB), line);
        assert_eq!(
            (config.budgets.buffer_bytes / MIB, config.notices),
            (expected, vec![]),
            "{line}"
        );
    }
    for limit in 128..2048 {
        assert_eq!(in_container(Some(limit * MIB), "-m 75%").notices, [""; 0]);
    }
}

#[test]
fn receive_windows_start_narrow_only_where_they_could_fill_a_container() {
    let cases = [
        (Some(128), "-m 75%", true),
        (Some(128), "-m 75% -c 100", false),
        (Some(1024), "-m 75%", false),
        (Some(614), "-m 512 -c 16384", true),
        (None, "-m 95% -c 16384", false),
    ];
    for (limit, line, expected) in cases {
        let config = in_container(limit.map(|limit| limit * MIB), line);
        assert_eq!(config.budgets.narrows_windows, expected, "{line}");
    }
}

#[test]
fn what_cannot_fit_gets_a_warning_with_a_value_that_does_and_keeps_a_usable_budget() {
    for (limit, line, flag) in [
        (128, "-m 128", "-m"),
        (32, "-m 75% -c 100", "-m"),
        (128, "-m 75% --buffer-memory 200", "--buffer-memory"),
        (614, "-m 512 -c 16384", "-c"),
    ] {
        let config = in_container(Some(limit * MIB), line);
        let [warning] = &config.notices[..] else { panic!("{line}: {:?}", config.notices) };
        assert!(warning.contains(&format!("does not fit the memory limit of {limit} MB")));
        assert!(config.budgets.buffer_bytes >= (16 * MIB).min(limit * MIB / 8), "{line}");
        let remedy = warning.rsplit("; ").next().unwrap().strip_suffix(" would fit").unwrap();
        let mended = in_container(Some(limit * MIB), &format!("{line} {remedy}"));
        assert!(remedy.starts_with(flag) && mended.notices.is_empty(), "{warning}");
    }
}

#[test]
fn a_reserve_is_a_prefix_with_a_share_or_a_size() {
    let reserve = |prefix: &str, size| Reserve { prefix: prefix.as_bytes().into(), size };
    let line = "-m 1g --reserve session:=25% --reserve=a=b=256m --reserve é=256";
    let quarter = ReserveSize::Bytes(256 * MIB);
    assert_eq!(
        Config::from_flags(line).store.reserves,
        [
            reserve("session:", ReserveSize::Share(0.25)),
            reserve("a=b", quarter),
            reserve("é", quarter)
        ]
    );
    let config = with_variables("--reserve a=70% --reserve b=1m", "", "--reserve a=50%").unwrap();
    assert_eq!(
        config.store.reserves,
        [reserve("b", ReserveSize::Bytes(MIB)), reserve("a", ReserveSize::Share(0.5))]
    );
}

#[test]
fn a_bad_reserve_is_refused_with_the_cause() {
    let many = |count| (0..count).map(|n| format!("{n}=9.375%")).collect::<Vec<_>>();
    let parse = |reserves: &[String]| {
        let flags = reserves.iter().map(|text| format!("--reserve '{text}' "));
        try_config(&Environment::default(), &flags.collect::<String>())
    };
    assert_eq!(parse(&many(8)).unwrap().store.reserves.len(), 8);
    assert!(parse(&many(9)).unwrap_err().contains("8=9.375%: there can be at most 8"));
    assert!(parse(&[format!("{}=1m", "k".repeat(250))]).is_ok());
    let too_long = format!("{}=1m", "k".repeat(251));
    let cases = [
        ("session:", "PREFIX=SIZE"),
        ("=25%", "empty"),
        (&too_long, "longer than a key"),
        ("a b=1m", "no spaces"),
        ("a\n=1m", "control"),
        ("a=1m;a=2m", "already"),
        ("a=0", "zero"),
        ("a=0%", "zero"),
        ("a=0.0g", "zero"),
        ("a=", "such as 25%"),
        ("a=-1", "such as 25%"),
        ("a=1.5", "such as 25%"),
        ("a=101%", "such as 25%"),
        ("a=lots", "such as 25%"),
        ("a=76%", "three quarters"),
        ("a=50%;b=17m", "b=17m: the reserves come to 49 MB, and three quarters of -m are 48 MB"),
    ];
    for (reserves, cause) in cases {
        let error = parse(&reserves.split(';').map(String::from).collect::<Vec<_>>()).unwrap_err();
        assert!(error.contains(cause) && !error.contains('\n'), "{reserves}: {error}");
    }
}

#[test]
fn sasl_takes_a_file_of_passwords_and_says_how_to_convert_a_database() {
    let folder = tempfile::tempdir().unwrap();
    let (settings, users) = (folder.path().join("memcached.conf"), folder.path().join("users"));
    fs::write(&settings, format!("mech_list: cram-md5\r\nsasldb_path: {}\r\n", users.display()))
        .unwrap();
    for place in [folder.path(), &settings] {
        let mut environment =
            Environment { sasl_settings: vec![place.into()], ..Environment::default() };
        fs::write(&users, "app:secret\n").unwrap();
        let config = try_config(&environment, "-S").unwrap();
        assert!(config.auth_file.unwrap() == users && config.notices[0].contains("PLAIN"));
        assert_eq!(try_config(&environment, "").unwrap().auth_file, None);

        fs::write(&users, b"\0\0\0\0\x61\x15\x06\0").unwrap();
        assert!(try_config(&environment, "-S").unwrap_err().contains("sasldblistusers2"));
        environment.sasl_passwords = Some("pwdb".into());
        assert_eq!(try_config(&environment, "-S").unwrap().auth_file.unwrap().as_os_str(), "pwdb");
        assert_eq!(
            try_config(&environment, "-S -Y own").unwrap().auth_file.unwrap().as_os_str(),
            "own"
        );
    }
}
