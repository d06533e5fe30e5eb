//! The flags with which both tools reach a server.

use super::tables::Flag;

pub const CONNECTION_FLAGS: &[Flag] = &[
    (
        "s",
        "server",
        "SERVER",
        "HOST:PORT or a socket's path ($EBBCACHE_SERVER, or 127.0.0.1:11211)",
    ),
    ("p", "port", "PORT", "short for -s 127.0.0.1:PORT"),
    ("", "user", "USER", "log in as this user ($EBBCACHE_USER)"),
    ("", "password", "PASSWORD", "their password; safer as $EBBCACHE_PASSWORD"),
    ("", "tls-ca", "FILE", "use TLS, and trust the authorities in this PEM file"),
    ("", "tls-cert", "FILE", "a client certificate"),
    ("", "tls-key", "FILE", "its key"),
    ("", "tls-name", "NAME", "the name in the server's certificate (its host)"),
];
