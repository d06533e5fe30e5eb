//! What the command-line tools share, and need beyond the public API.

use std::net::Ipv6Addr;

use getopts::Matches;

pub use super::backends::remote::wire::{Failure, unexpected};
pub use super::backends::remote::{Connection, DISTRIBUTIONS, Node, Stream};
pub use super::key::{escape, is_plain, unescape};
pub use super::lease::PREFIX as LEASE_PREFIX;
pub use super::segments::{HEAD_FLAG, PART_BYTES};
use super::{Error, Remote, RemoteBuilder, Result};
use crate::protocol::response::Response;

pub fn nodes(remote: Remote) -> Vec<Node> {
    remote.nodes()
}

/// What it means that a server has sent this where it should not have.
pub fn refusal(response: &Response) -> Error {
    match unexpected(response) {
        Failure::Refused(error) => error,
        Failure::Io(source) => Error::Backend(source.into()),
    }
}

pub fn host_with_port(host: &str, port: &str) -> String {
    if is_bare_ipv6(host) { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

fn is_bare_ipv6(host: &str) -> bool {
    host.split('%').next().is_some_and(|address| address.parse::<Ipv6Addr>().is_ok())
}

/// Not a path, a list or a host with its port.
fn is_only_a_host(text: &str) -> bool {
    let after_brackets = text.rsplit(']').next().unwrap_or(text);
    is_bare_ipv6(text) || !(text.contains([',', '/']) || after_brackets.contains(':'))
}

/// The last of a repeated option.
pub fn last_option(matches: &Matches, name: &str) -> Option<String> {
    matches.opt_strs(name).pop()
}

fn option_or_variable(matches: &Matches, name: &str, variable: &str) -> Option<String> {
    last_option(matches, name)
        .or_else(|| std::env::var(variable).ok().filter(|value| !value.is_empty()))
}

/// Reads the options of `CONNECTION_FLAGS`. `servers` may stand in for `-s`.
pub fn builder_from_options(matches: &Matches, servers: Option<String>) -> Result<RemoteBuilder> {
    let listed = Some(matches.opt_strs("s").join(",")).filter(|_| matches.opt_present("s"));
    let named_twice =
        || Error::Invalid("the server is named twice; use -s, or a host and -p".into());
    let named = match (servers, listed) {
        (Some(_), Some(_)) => return Err(named_twice()),
        (servers, listed) => servers.or(listed),
    };
    let servers = match (named, last_option(matches, "p")) {
        (None, None) => std::env::var("EBBCACHE_SERVER").ok().filter(|value| !value.is_empty()),
        (named, None) => named,
        (Some(named), Some(_)) if !is_only_a_host(&named) => return Err(named_twice()),
        (host, Some(port)) => Some(host_with_port(host.as_deref().unwrap_or("127.0.0.1"), &port)),
    };
    let builder = Remote::builder().servers(servers.as_deref().unwrap_or("127.0.0.1"));
    let user = option_or_variable(matches, "user", "EBBCACHE_USER");
    let builder = match (user, option_or_variable(matches, "password", "EBBCACHE_PASSWORD")) {
        (Some(user), Some(password)) => builder.login(&user, &password),
        (None, None) => builder,
        _ => return Err(Error::Invalid("a login needs both --user and $EBBCACHE_PASSWORD".into())),
    };
    match ["tls-ca", "tls-cert", "tls-key", "tls-name"].map(|name| last_option(matches, name)) {
        [None, None, None, None] => Ok(builder),
        #[cfg(feature = "tls")]
        [Some(authorities), certificate, key, name] => {
            let mut tls = super::Tls::trusting(authorities)?;
            if let Some(either) = certificate.as_ref().or(key.as_ref()) {
                tls = tls.identity(either, key.as_ref().unwrap_or(either))?;
            }
            Ok(builder.tls(name.into_iter().fold(tls, |tls, name| tls.server_name(&name))))
        }
        _ if cfg!(feature = "tls") => Err(Error::Invalid("TLS needs --tls-ca FILE".into())),
        _ => Err(Error::Invalid("TLS needs a build with it: cargo build --features tls".into())),
    }
}
