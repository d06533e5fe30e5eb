//! Where a server is.

use std::fmt;

use crate::client::{Error, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp { host: String, port: u16 },
    Unix(String),
}

impl Address {
    pub const DEFAULT_PORT: u16 = 11211;

    /// `HOST[:PORT[:WEIGHT]]`, with an IPv6 host in brackets, or a path.
    pub fn parse_with_weight(text: &str) -> Result<(Address, u32)> {
        let invalid =
            || Error::Invalid(format!("{text:?} is not HOST[:PORT[:WEIGHT]] or a socket's path"));
        if text.contains('/') {
            return Ok((Address::Unix(text.strip_prefix("unix:").unwrap_or(text).into()), 1));
        }
        let (host, rest) = match text.strip_prefix('[') {
            Some(rest) => rest.split_once(']').ok_or_else(invalid)?,
            None if text.parse::<std::net::Ipv6Addr>().is_ok() => (text, ""),
            None => text.split_at(text.find(':').unwrap_or(text.len())),
        };
        let (port, weight) = match rest.split(':').collect::<Vec<_>>()[..] {
            [""] => (Ok(Address::DEFAULT_PORT), Ok(1)),
            ["", port] => (port.parse(), Ok(1)),
            ["", port, weight] => (port.parse(), weight.parse()),
            _ => return Err(invalid()),
        };
        match (port, weight) {
            (Ok(port), Ok(weight @ 1..)) if !host.is_empty() => {
                Ok((Address::Tcp { host: host.into(), port }, weight))
            }
            _ => Err(invalid()),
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
        ];
        for (text, parsed) in good {
            assert_eq!(parse(text).as_deref(), Some(parsed));
        }
        for text in ["", ":1", "a:", "a:x", "a:1:0", "[::1", "a:1:2:3"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
