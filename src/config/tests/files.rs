//! `--config` and `--check`.

use super::*;

const RELEASED: &str = "# The flags.\nOPTIONS=\"-m 64 -p 11211 -l 127.0.0.1 -e /var/snapshot\"\n";
const DEBIAN: &str = "# Run as a daemon.\n-d\n\nlogfile /var/log/cache.log\n# -v\n-m 256 # more\n\
    -p 11300\n-u memcache\n-l 127.0.0.1\n-l ::1\n-c 2048#\n-P /var/run/cache.pid\n";
const RED_HAT: &str = "PORT=\"11300\"\nUSER=\"memcached\"\nMAXCONN=\"2048\"\nCACHESIZE=\"256\"\n\
    OPTIONS=\"-l 127.0.0.1,::1\"\n";

/// `FILE` stands for the file's path, in the line, the variable and the error.
fn with_file(text: impl AsRef<[u8]>, options: &str, line: &str) -> Result<Config, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    let path = file.path().to_str().unwrap();
    let options = options.replace("FILE", path).into();
    let environment = Environment { options, has_files: true, ..Environment::default() };
    try_config(&environment, &line.replace("FILE", path)).map_err(|said| said.replace(path, "FILE"))
}

fn read(text: impl AsRef<[u8]>) -> Config {
    with_file(text, "", "--config FILE").unwrap()
}

/// Memory, connections and places.
fn essentials(config: &Config) -> String {
    let tcp = config.listeners.iter().map(|at| format!("{}:{}", at.host, at.port));
    let unix = config.unix_socket.iter().map(|path| path.display().to_string());
    let places = tcp.chain(unix).collect::<Vec<_>>().join(" ");
    format!("{} {} {places}", config.store.memory_bytes / MIB, config.max_connections)
}

#[test]
fn debians_and_red_hats_files_are_read_however_they_were_saved() {
    for text in [DEBIAN, RED_HAT] {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let latin1 = [b"# caf\xe9\n", text.trim_end().as_bytes()].concat();
        for bytes in [text.into(), windows.into_bytes(), utf16, latin1] {
            let config = read(bytes);
            assert_eq!(essentials(&config), "256 2048 127.0.0.1:11300 ::1:11300");
            assert!(config.user.unwrap().starts_with("memcache") && !config.is_daemon);
            assert_eq!(config.notices, [""; 0]);
        }
    }
    assert_eq!(read(DEBIAN).log_file.unwrap().as_os_str(), "/var/log/cache.log");
    assert_eq!(read("-v\n-vv").verbosity, 3);
}

#[test]
fn in_a_mixed_file_the_later_line_wins() {
    let cases = [
        (
            "-m 256\n-l 127.0.0.1,::1,10.9.8.7\n-c 2048",
            "256 2048 127.0.0.1:11211 ::1:11211 10.9.8.7:11211",
        ),
        ("-l 0.0.0.0", "64 1024 0.0.0.0:11211"),
        ("-l a\nMAXCONN=5\n-l b\n-m 8\nCACHESIZE=16", "16 5 a:11211 b:11211"),
        ("CACHESIZE=16\n-m 8\nPORT=", "8 1024 127.0.0.1:11211"),
        // As in memcached, a socket turns TCP off, wherever its line is.
        ("-s /run/a\n-p 11211\n-l 127.0.0.1", "64 1024 /run/a"),
        ("OPTIONS='-s /run/a'\nPORT=11211", "64 1024 /run/a"),
        ("OPTIONS='-s /run/a'\n-l b", "64 1024 b:11211"),
    ];
    for (added, expected) in cases {
        assert_eq!(essentials(&read(format!("{RELEASED}{added}"))), expected, "{added}");
    }
    assert!(read(format!("{RELEASED}-m 8")).snapshot.is_some());
    assert_eq!(essentials(&read(format!("-m 8\n-c 5\n{RELEASED}"))), "64 5 127.0.0.1:11211");
}

#[test]
fn the_command_line_overrides_a_file_and_that_the_variable() {
    let config = with_file(DEBIAN, "-m 1 -R 7", "-l a --config FILE -c 3").unwrap();
    assert_eq!((essentials(&config), config.requests_per_visit), ("256 3 a:11300".into(), 7));
    let config = with_file(DEBIAN, "--config FILE -m 1 -l a", "-c 3").unwrap();
    assert_eq!(essentials(&config), "1 3 a:11300");
    let reserves = with_file("--reserve a=1\n--reserve b=2", "", "--config FILE --reserve a=3");
    assert!(reserves.unwrap().as_file().contains("--reserve b=2\n--reserve a=3\n"));
}

#[test]
fn what_systemd_read_as_an_environment_file_keeps_its_meaning() {
    let files = [
        "OPTIONS=-m 8 -c 5 -l a,b",
        "; note\n OPTIONS = '-m 8 -c 5 -l a,b'  # note",
        "export OPTIONS=\"-m 8 \\\n  -c 5\\\n -l a,\\\nb\"",
        "OPTIONS=\"-m 8\n  -c 5\n  -l 'a, b'\n\"",
        "OPTIONS=-m 8 \\\n -c 5 -l a,b",
        "OPTIONS=\"-M -p 9\"\nOPTIONS=\"-m 8 -c 5 -l a,b\"",
        "OPTIONS=\"-m 8\"\nEBBCACHE_LISTEN=a b\nEBBCACHE_OPTIONS=\"-m 1 -c 5\"",
    ];
    for text in files {
        let config = read(text);
        assert_eq!(essentials(&config), "8 5 a:11211 b:11211", "{text}");
        assert!(config.store.evicts && config.notices.is_empty());
    }
    let config = read("OPTIONS=-S\nMEMCACHED_SASL_PWDB=/etc/users\nRUST_BACKTRACE=1");
    assert_eq!(config.auth_file.unwrap().as_os_str(), "/etc/users");
    assert!(config.notices[0].contains("line 3: RUST_BACKTRACE has no effect"));
}

#[test]
fn a_line_that_cannot_be_read_is_an_error_with_its_number() {
    let lines: [(&[u8], &str); 17] = [
        (b"m 256", "expected a flag"),
        ("\u{2013}m 256".as_bytes(), "expected a flag"),
        (b"logfile", "expected a flag"),
        (b"-m", "missing"),
        (b"-m lots", "-m lots"),
        (b"-m 256 MB", "argument MB"),
        (b"-l a:b", "port"),
        (b"-o nonsense", "unknown option"),
        (b"--frob", "frob"),
        (b"--config other", "command line"),
        (b"--reserve a=2", "already"),
        (b"-P 'open", "quote"),
        (b"-P caf\xe9", "UTF-8"),
        (b"CACHSIZE=256", "unknown variable CACHSIZE"),
        (b"MAXCONN=many", "-c many"),
        (b"OPTIONS=\"-m 8", "quote"),
        (b"OPTIONS=\"$OPTIONS -v\"", "argument $OPTIONS"),
    ];
    for (line, cause) in lines {
        let text = [b"# note\r\n\r\n--reserve a=1\r\n", line, b"\r\n-F\r\n"].concat();
        let error = with_file(text, "", "--config FILE").unwrap_err();
        assert!(error.starts_with("FILE, line 4: ") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_file_may_be_missing_only_with_a_dash_before_it() {
    assert!(with_file("", "", "--config FILE.no").unwrap_err().contains("cannot read"));
    assert!(with_file("", "", "--config=-FILE.no").is_ok());
    assert!(with_file("", "", "--config=-/").is_err());
    assert!(with_file("", "", "--config /dev/zero").unwrap_err().contains("too large"));
    assert_eq!(with_file("-c 5", "", "--config -FILE").unwrap().max_connections, 5);
}

#[test]
fn what_check_prints_reads_back_as_the_same_settings() {
    let mut lines = vec![
        "-l 'a,proto[binary]:[::1]:5,*' -B ascii --metrics :9 -m 1.5g -I 2m -c 5 -b 6 -R 7",
        "-s '/a b/#' -a 770 -Y users -e 'it\"s' -P pid -u me -D '#' --cpu 1 --busy-poll 5 -vv",
        "-l a -U 9 -M -C -F -X -W -A -r -d --cpu-clock --buffer-memory 2500k",
        "-l a --reserve a=12.5% --reserve b==1536k -o idle_timeout=5,drop_privileges,sock_cookie_id=3",
    ];
    if cfg!(feature = "tls") {
        lines.push(
            "-Z -l a,notls:b,mtls:c,btls:d -o ssl_chain_cert=c,ssl_ca_cert=ca,ssl_verify_mode=1 \
             -o ssl_min_version=3,ssl_ciphers=HIGH,ssl_session_cache,ssl_keyformat=2",
        );
    }
    for line in lines {
        let config = try_config(&Environment::default(), &format!("--check {line}")).unwrap();
        assert_eq!(format!("{:?}", read(config.as_file())), format!("{config:?}"));
    }
}
