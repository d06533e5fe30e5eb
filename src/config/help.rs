//! The table of flags, from which the parser, `--help` and the manual page are made.

use crate::usage::{Flag, Program};

pub const PROGRAM: Program = Program {
    name: "ebbcache",
    summary: "memcached-compatible cache server for one core",
    usage: USAGE,
    flags: &[FLAGS],
    subcommands: &[],
};

const USAGE: &str = "\
Usage: ebbcache [OPTION...] [HOST PORT]

A memcached-compatible cache server for one core.

No item is evicted until new data of a quarter of -m has come since its last
use, unless nearly all are that fresh. None is served after its time.

The command line overrides the file of --config, and that overrides the
options in EBBCACHE_OPTIONS.
EBBCACHE_LISTEN holds the addresses, if there is no -l.
MEMCACHED_PASSWORD requires a login, as MEMCACHED_USERNAME or else as root.
The other variables of Bitnami's image are read too.

It exits with 64 for a bad option, with 65 for a snapshot of a newer format,
and with 1 for any other failure.";

/// Those with a short name are memcached's too.
pub const FLAGS: &[Flag] = &[
    (
        "",
        "config",
        "FILE",
        "read settings from a memcached.conf, a sysconfig/memcached or a mix; with a - before its name, it may be missing",
    ),
    ("", "check", "", "print what the settings come to, and exit"),
    ("p", "port", "PORT", "TCP port (11211; 0 picks a free one)"),
    (
        "l",
        "listen",
        "ADDR,...",
        "addresses, each [notls:|btls:|mtls:][proto[NAME]:]HOST[:PORT]; * is every interface (127.0.0.1)",
    ),
    (
        "U",
        "udp-port",
        "PORT",
        "also serve UDP, without logins (0, which is off; -1 picks a free port)",
    ),
    ("s", "unix-socket", "FILE", "listen on a Unix socket instead of TCP"),
    ("a", "unix-mask", "MODE", "its permissions, in octal (700)"),
    ("B", "protocol", "NAME", "auto, ascii, binary, line or lite (auto)"),
    ("", "metrics", "ADDRESS:PORT", "serve /metrics and /health over HTTP"),
    ("m", "memory-limit", "MB", "memory for items and their index, or a share such as 75% (64)"),
    ("M", "disable-evictions", "", "refuse writes when full, instead of evicting"),
    (
        "",
        "reserve",
        "PREFIX=SIZE",
        "never evict keys with this prefix while they take less than SIZE, such as 25% or 512m; up to 8 times",
    ),
    ("I", "max-item-size", "SIZE", "largest item, such as 512k (1m)"),
    ("e", "memory-file", "FILE", "save the cache there on exit, and load it on start"),
    (
        "",
        "handover",
        "FILE",
        "take the connections and items of the server that listens on this Unix socket, if one does, and then listen there",
    ),
    (
        "",
        "reload",
        "",
        "with --handover: if the program or the settings have changed, take over in the background; otherwise act as SIGHUP does",
    ),
    ("c", "conn-limit", "N", "most connections at once (1024)"),
    ("b", "listen-backlog", "N", "length of the accept queue (1024)"),
    ("R", "max-reqs-per-event", "N", "requests of one connection in one turn (256)"),
    (
        "",
        "buffer-memory",
        "MB",
        "memory for all connection buffers (64, or down to 16 in a tight container)",
    ),
    ("", "cpu", "N", "pin the server to this core"),
    ("", "busy-poll", "MICROSECONDS", "keep polling this long after the last event"),
    ("", "cpu-clock", "", "make `stats latency` count CPU time, at two system calls a turn"),
    ("L", "enable-largepages", "", "take all of -m at the start, in transparent huge pages"),
    ("k", "lock-memory", "", "take all of -m at the start, and keep it out of swap"),
    ("Y", "auth-file", "FILE", "require a login from this file of USER:PASSWORD lines"),
    ("S", "enable-sasl", "", "require a login from the file that MEMCACHED_SASL_PWDB names"),
    ("Z", "enable-ssl", "", "use TLS; see -o"),
    ("A", "enable-shutdown", "", "allow the shutdown command"),
    ("F", "disable-flush-all", "", "refuse flush_all and delete_prefix"),
    ("X", "disable-dumping", "", "refuse the commands that list keys"),
    ("W", "disable-watch", "", "refuse the watch command"),
    ("C", "disable-cas", "", "give items no CAS values"),
    ("D", "", "CHAR", "count requests by key prefix, up to this character"),
    ("u", "user", "USER", "when started as root, run as this user or uid"),
    ("d", "daemon", "", "run in the background, unless under systemd"),
    ("P", "pidfile", "FILE", "write the process id there"),
    ("r", "enable-coredumps", "", "raise the core file limit"),
    (
        "o",
        "extended",
        "OPTION,...",
        "idle_timeout=SECONDS, drop_privileges, ssl_chain_cert=FILE, ssl_key=FILE, ssl_ca_cert=FILE, ssl_verify_mode=0..3, ssl_min_version=tlsv1.3, ssl_ciphers=LIST",
    ),
    ("t", "threads", "N", "no effect"),
    ("f", "slab-growth-factor", "N", "no effect"),
    ("n", "slab-min-size", "N", "no effect"),
    ("N", "napi-ids", "N", "no effect"),
    ("v", "verbose", "", "log errors and warnings; -vv also logs connections and requests"),
    ("h", "help", "", "print this help"),
    ("V", "version", "", "print the version"),
    ("i", "license", "", "print the license"),
];
