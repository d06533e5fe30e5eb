use super::*;
use crate::limits::MIB;

fn try_config(flags: &str) -> Result<Config, String> {
    match parse(flags.split_whitespace()).map_err(|error| error.to_string())? {
        Invocation::Serve(config) => Ok(*config),
        Invocation::Print(text) => Err(text),
    }
}

impl Config {
    /// With a fixed seed.
    pub fn from_flags(flags: &str) -> Config {
        let mut config = try_config(flags).unwrap();
        config.store.seed = Some(1);
        config
    }
}

fn addresses(flags: &str) -> Vec<String> {
    let describe = |listener: &Endpoint| {
        format!("{} {} {}", listener.host, listener.port, listener.protocol.name())
    };
    Config::from_flags(flags).listeners.iter().map(describe).collect()
}

#[test]
fn addresses_in_every_form() {
    assert_eq!(addresses(""), ["127.0.0.1 11211 auto-negotiate"]);
    assert_eq!(addresses("-B line"), ["127.0.0.1 2000 line"]);
    assert_eq!(addresses("-B lite localhost 9"), ["localhost 9 lite"]);
    assert_eq!(
        addresses("-B ascii -p 5 -l ::1,[::1]:6 -l proto[binary]:*:7"),
        ["::1 5 ascii", "::1 6 ascii", "* 7 binary"]
    );
    assert!(addresses("-s /run/cache.sock -p 5").is_empty());
}

#[test]
fn the_last_of_a_repeated_flag_wins_and_sizes_take_units() {
    let config = Config::from_flags("-m 8 --memory-limit=1g -I 32m -vv");
    assert_eq!((config.store.memory_bytes, config.store.item_limit_bytes), (1024 * MIB, 32 * MIB));
    assert_eq!((config.verbosity, config.buffer_budget_bytes), (2, 64 * MIB));
}

#[test]
fn tuning_flags_get_one_notice() {
    let notices = Config::from_flags("-t 4 -f 1.1 -U 0 -o modern,hashpower=20").notices;
    assert_eq!(
        notices,
        ["these tune memcached's insides and have no effect: -t, -f, -o modern, -o hashpower"]
    );
}

#[test]
fn a_bad_flag_gives_one_line_that_names_it() {
    let cases = [
        ("--frob", "frob"),
        ("stray", "stray"),
        ("-p 70000", "-p 70000"),
        ("-m 0", "-m 0"),
        ("-m 2 -I 2m", "half"),
        ("-U 11211 -Y users", "UDP"),
        ("-o ext_path=/x:1g", "extstore"),
        ("-o proxy_config=x", "proxy"),
        ("-o nonsense", "nonsense"),
        ("-S", "-Y"),
        ("-Z", "-Z needs"),
        ("-l mtls:127.0.0.1:1", "needs -Z"),
        ("-l proto[x]:h:1", "protocol"),
        ("--buffer-memory 1", "at least 2"),
    ];
    for (flags, cause) in cases {
        let error = try_config(flags).unwrap_err();
        assert!(error.contains(cause) && !error.contains('\n'), "{flags}: {error}");
    }
}
