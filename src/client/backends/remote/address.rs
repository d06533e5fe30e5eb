//! Where a server is.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::Path;

use percent_encoding::percent_decode_str;
use socket2::SockAddr;

use crate::client::{Error, Result};

const SCHEMES: [&str; 4] = ["memcache", "memcached", "memcache+tcp", "tcp"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp { host: String, port: u16 },
    Unix(String),
}

impl Address {
    pub const DEFAULT_PORT: u16 = 11211;

    /// `HOST[:PORT[:WEIGHT]]`, with an IPv6 host in brackets, or a path, or a URL of either.
    pub fn parse_with_weight(text: &str) -> Result<(Address, u32)> {
        // Not quoted, as it may hold a password.
        let has_login_or_options = |text: &str| text.contains(['@', '?']);
        let refuse_extras = || {
            let cause = "a server's address takes no options, and a login only as in \
                memcache://USER:PASSWORD@HOST, with a comma in it as %2C";
            Err(Error::Invalid(cause.into()))
        };
        let url = text.split_once("://").filter(|(scheme, _)| !scheme.contains('/'));
        let parsed = match url {
            _ if text.starts_with("unix:") && text.contains('/') => Address::path(&text[5..]),
            Some(_) if has_login_or_options(text) => return refuse_extras(),
            Some((scheme, _)) if !is_own_scheme(scheme) => None,
            Some((_, path)) if path.starts_with('/') => Address::path(path),
            Some((_, rest)) => Address::tcp(rest.strip_suffix('/').unwrap_or(rest)),
            None if is_meant_as_a_path(text) => Address::path(text),
            None if has_login_or_options(text) => return refuse_extras(),
            None => Address::tcp(text),
        };
        parsed.ok_or_else(|| {
            let forms = "HOST[:PORT[:WEIGHT]], memcache://HOST[:PORT] or a socket's path";
            Error::Invalid(format!("{text:?} is not {forms}"))
        })
    }

    fn path(path: &str) -> Option<(Address, u32)> {
        let is_valid = !path.ends_with('/') && !path.contains('\0') && SockAddr::unix(path).is_ok();
        is_valid.then(|| (Address::Unix(path.into()), 1))
    }

    fn tcp(text: &str) -> Option<(Address, u32)> {
        let (host, rest) = match text.strip_prefix('[') {
            Some(rest) => rest.split_once(']')?,
            None if text.parse::<Ipv6Addr>().is_ok() => (text, ""),
            None => text.split_at(text.find(':').unwrap_or(text.len())),
        };
        let (port, weight) = match rest.split(':').collect::<Vec<_>>()[..] {
            [""] => (Ok(Address::DEFAULT_PORT), Ok(1)),
            ["", port] => (port.parse(), Ok(1)),
            ["", port, weight] => (port.parse(), weight.parse()),
            _ => return None,
        };
        match (port, weight) {
            (Ok(port @ 1..), Ok(weight @ 1..)) if can_be_a_host(host) => {
                Some((Address::Tcp { host: host.into(), port }, weight))
            }
            _ => None,
        }
    }

    /// As libmemcached sees them.
    pub fn host_and_port(&self) -> (&str, u16) {
        match self {
            Address::Tcp { host, port } => (host, *port),
            Address::Unix(path) => (path, 0),
        }
    }
}

/// A URL without its user and password, and those decoded. Anything else is left as it is.
pub fn split_login(text: &str) -> (String, Option<(String, String)>) {
    let split = || {
        let (scheme, rest) = text.split_once("://").filter(|(scheme, _)| is_own_scheme(scheme))?;
        let (login, address) = rest.rsplit_once('@').filter(|_| !rest.starts_with('/'))?;
        let (user, password) = login.split_once(':').filter(|(user, _)| !user.is_empty())?;
        let decode = |part| Some(percent_decode_str(part).decode_utf8().ok()?.into_owned());
        Some((format!("{scheme}://{address}"), Some((decode(user)?, decode(password)?))))
    };
    split().unwrap_or_else(|| (text.into(), None))
}

fn is_own_scheme(scheme: &str) -> bool {
    SCHEMES.iter().any(|own| own.eq_ignore_ascii_case(scheme))
}

/// `host:11211/0` and `memcache:/host` are slips, unless a folder has such a name.
fn is_meant_as_a_path(text: &str) -> bool {
    text.split_once('/').is_some_and(|(first, rest)| {
        let looks_like_an_address =
            first.contains(':') || (rest.starts_with('/') && !first.is_empty());
        !looks_like_an_address || Path::new(first).is_dir()
    })
}

fn can_be_a_host(host: &str) -> bool {
    if host.contains(':') {
        return host.split_once('%').map_or(host, |(ip, _zone)| ip).parse::<Ipv6Addr>().is_ok();
    }
    let labels: Vec<&str> = host.strip_suffix('.').unwrap_or(host).split('.').collect();
    let numbers: Option<Vec<u64>> = labels.iter().map(|label| label.parse().ok()).collect();
    let is_name = |label: &&str| {
        (1..=63).contains(&label.len())
            && label.chars().all(|letter| letter.is_alphanumeric() || "-_".contains(letter))
    };
    match numbers.as_deref() {
        // A port without a host.
        Some([1..=65535]) => false,
        // The resolver lets the last number fill the bytes that are left, as in `127.1`.
        Some([bytes @ .., last]) => {
            bytes.len() < 4
                && bytes.iter().all(|&byte| byte < 256)
                && *last < 1 << (32 - 8 * bytes.len())
        }
        _ => host.len() <= 254 && labels.iter().all(is_name),
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Address::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Address::Tcp { host, port } => write!(f, "{host}:{port}"),
            Address::Unix(path) => f.write_str(path),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_address() {
        let parse = |text| {
            Address::parse_with_weight(text)
                .map(|(address, weight)| format!("{address} {weight}"))
                .ok()
        };
        let good = [
            ("a", "a:11211 1"),
            ("a:1:3", "a:1 3"),
            ("::1", "[::1]:11211 1"),
            ("[::1]:5", "[::1]:5 1"),
            ("./s", "./s 1"),
            ("run/a:b@c", "run/a:b@c 1"),
            ("unix:/s", "/s 1"),
            ("unix:///s", "///s 1"),
            ("127.1", "127.1:11211 1"),
            ("my_cache-1.example.:5", "my_cache-1.example.:5 1"),
            ("[fe80::1%eth0]:5", "[fe80::1%eth0]:5 1"),
            ("memcache://127.0.0.1:11211", "127.0.0.1:11211 1"),
            ("MEMCACHED://a/", "a:11211 1"),
            ("tcp://[::1]:5", "[::1]:5 1"),
            ("memcache:///run/s", "/run/s 1"),
        ];
        for (text, parsed) in good {
            assert_eq!(parse(text).as_deref(), Some(parsed));
        }
        let long_path = "/s".repeat(60);
        let bad = "|:1|a:|a:x|a:0|a:1:0|[::1|[:::]:1|a:1:2:3|a b|a;b|a..b|11211|1.2.3.256|1.2.3.4.5|\
            a:1/0|/run/|/a\0b|redis://a|http://a:1/|memcache://|memcache:///|memcache:/a|memcache//a|\
            memcache://a/0|memcache://a:x|memcache://a?timeout=1|memcache+udp://a|://a";
        for text in bad.split('|').chain([&*long_path]) {
            assert!(Address::parse_with_weight(text).is_err(), "{text}");
        }
    }
}
