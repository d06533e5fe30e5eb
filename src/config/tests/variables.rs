//! The variables of Bitnami's image.

use super::*;

/// Each variable is `NAME=VALUE`, without the `MEMCACHED_` before it.
fn environment(variables: &[&str]) -> Environment {
    let pairs = variables.iter().map(|variable| variable.split_once('=').unwrap());
    let pairs = pairs.map(|(name, value)| (format!("MEMCACHED_{name}"), value.into()));
    Environment { memcached_variables: pairs.collect(), listen: "*".into(), ..Default::default() }
}

fn start(variables: &[&str], line: &str) -> Result<Config, String> {
    try_config(&environment(variables), line)
}

fn with_file(name: &str, contents: &[u8], others: &[&str]) -> Result<Config, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, contents).unwrap();
    start(&[others, &[&format!("{name}_FILE={}", file.path().display())]].concat(), "")
}

fn login(user: &str, password: &[u8]) -> Option<Login> {
    Some(Login { user: user.into(), password: password.into() })
}

#[test]
fn bitnamis_variables_stand_for_flags_at_the_start_of_the_line() {
    let cases: [(&[&str], &str, &str); 5] = [
        (
            &["PORT_NUMBER=5000", "CACHE_SIZE=128", "MAX_CONNECTIONS=7", "MAX_ITEM_SIZE=2097152"],
            "",
            "-p 5000 -m 128 -c 7 -I 2m",
        ),
        (&["LISTEN_ADDRESS=a", "PORT_NUMBER=5", "CACHE_SIZE=", "PASSWORD="], "", "-l a:5"),
        (
            &["CACHE_SIZE=8", "EXTRA_FLAGS= -m 16\t-c 5 -F -P it's"],
            "-c 6",
            "-m 16 -c 6 -F -P \"it's\"",
        ),
        (&["LISTEN_ADDRESS=a", "EXTRA_FLAGS=-l b -v"], "-l c -v", "-l a,b,c -vv"),
        (&["PORT_NUMBER=11211"], "-p 9", "-p 9"),
    ];
    for (variables, line, same) in cases {
        let config = start(variables, line).unwrap();
        assert_eq!(config.as_file(), start(&[], same).unwrap().as_file(), "{variables:?}");
        assert_eq!(config.notices, [""; 0]);
    }
    let socket = start(&["PORT_NUMBER=11211", "EXTRA_FLAGS=-s /run/a"], "").unwrap();
    assert!(socket.listeners.is_empty() && socket.unix_socket.is_some());
    let error = start(&["CACHE_SIZE=lots"], "").unwrap_err();
    assert!(error.starts_with("MEMCACHED_CACHE_SIZE: -m lots"), "{error}");
}

#[test]
fn a_file_overrides_its_variable_and_loses_only_its_line_ends() {
    let files: [(&[u8], &[u8]); 4] = [
        (b" a:b #c ", b" a:b #c "),
        (b"\xef\xbb\xbfsecret\r\n\n", b"secret"),
        (b"\xff\xfea\0b\0\r\0\n\0", b"ab"),
        (b"caf\xe9\n", b"caf\xe9"),
    ];
    for (file, password) in files {
        let config = with_file("PASSWORD", file, &["PASSWORD=other", "USERNAME=app"]).unwrap();
        assert!(config.login == login("app", password) && config.notices.is_empty());
    }
    assert_eq!(with_file("MAX_CONNECTIONS", b"7\n", &[]).unwrap().max_connections, 7);
    let config = start(&["MAX_CONNECTIONS_FILE=/no/such", "MAX_CONNECTIONS=7"], "").unwrap();
    assert!(config.max_connections == 7 && config.notices[0].contains("MAX_CONNECTIONS_FILE"));
}

#[test]
fn a_variable_that_asks_for_protection_is_honoured_or_the_start_fails() {
    for line in ["", "-S"] {
        let config = start(&["PASSWORD=secret"], line).unwrap();
        assert!(config.login == login("root", b"secret") && config.requires_login());
        assert!(!format!("{config:?}{}", config.as_file()).contains("secret"));
    }
    let failures: [(&[&str], &str, &str); 9] = [
        (&["USERNAME=app", "PASSWORD="], "", "needs MEMCACHED_PASSWORD"),
        (&["PASSWORD_FILE=/no/secret"], "", "MEMCACHED_PASSWORD_FILE"),
        (&["PASSWORD_FILE=/dev/null", "PASSWORD=secret"], "", "is empty"),
        (&["USERNAME_FILE=/no/such", "PASSWORD=secret"], "", "MEMCACHED_USERNAME_FILE"),
        (&["LISTEN_ADDRESS_FILE=/no/such"], "", "MEMCACHED_LISTEN_ADDRESS_FILE"),
        (&["EXTRA_FLAGS_FILE=/no/such"], "", "MEMCACHED_EXTRA_FLAGS_FILE"),
        (&["PASSWORD=secret"], "-U 11211", "UDP has no logins"),
        (&["PASS=secret"], "", "seems to ask for a login"),
        (&["PASSWORD=secret", "TLS_ENABLED=yes"], "", "seems to ask for TLS"),
    ];
    for (variables, line, cause) in failures {
        let error = start(variables, line).unwrap_err();
        assert!(error.contains(cause) && !error.contains("secret"), "{error}");
    }
}

#[test]
fn a_database_in_bitnamis_folder_asks_for_a_login() {
    let with_database = |variables| {
        let sasl_database = Some("/no/such".into());
        try_config(&Environment { implies_sasl: true, sasl_database, ..environment(variables) }, "")
    };
    assert!(with_database(&[]).unwrap_err().contains("sasldblistusers2"));
    assert!(with_database(&["PASSWORD=secret"]).unwrap().login.is_some());
}

#[test]
fn any_other_variable_that_is_not_honoured_gets_a_warning() {
    let cases = [
        ("THREADS=4", ""),
        ("CACHESIZE=128", ""),
        ("PORT=5000", ""),
        ("TLS_ENABLED=False", ""),
        ("PASS=secret", "-Y users"),
        ("PASSWORD=secret", "-Y users"),
        ("USERNAME=app", "-Y users"),
    ];
    for (variable, line) in cases {
        let config = start(&[variable], line).unwrap();
        let name = variable.split('=').next().unwrap();
        assert!(matches!(&config.notices[..], [only] if only.contains(name)), "{variable}");
        assert!(config.login.is_none() && !config.notices[0].contains("secret"));
    }
    let from_kubernetes = [
        "SERVICE_HOST=10.0.0.1",
        "SERVICE_PORT_MEMCACHE=11211",
        "PORT=tcp://10.0.0.1:11211",
        "AUTH_PORT_11211_TCP_PROTO=tcp",
    ];
    assert_eq!(start(&from_kubernetes, "").unwrap().notices, [""; 0]);
}
