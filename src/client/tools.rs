//! What the command-line tools share, and need beyond the public API.

use getopts::{Matches, Options};

pub use super::backends::remote::wire::{Failure, unexpected};
pub use super::backends::remote::{Connection, Node, Stream};
pub use super::key::{escape, is_plain, unescape};
use super::{Error, Remote, RemoteBuilder, Result};

pub fn nodes(remote: Remote) -> Vec<Node> {
    remote.nodes
}

/// The last of a repeated option.
pub fn last_option(matches: &Matches, name: &str) -> Option<String> {
    matches.opt_strs(name).pop()
}

fn option_or_variable(matches: &Matches, name: &str, variable: &str) -> Option<String> {
    last_option(matches, name)
        .or_else(|| std::env::var(variable).ok().filter(|value| !value.is_empty()))
}

pub fn add_connection_options(options: &mut Options) {
    options.optmulti(
        "s",
        "server",
        "HOST:PORT or a socket's path ($EBBCACHE_SERVER, or 127.0.0.1:11211)",
        "SERVER",
    );
    options.optmulti("p", "port", "short for -s 127.0.0.1:PORT", "PORT");
    options.optmulti("", "user", "log in as this user ($EBBCACHE_USER)", "USER");
    options.optmulti("", "password", "their password; safer as $EBBCACHE_PASSWORD", "PASSWORD");
    options.optmulti("", "tls-ca", "use TLS, and trust the authorities in this PEM file", "FILE");
    options.optmulti("", "tls-cert", "a client certificate", "FILE");
    options.optmulti("", "tls-key", "its key", "FILE");
    options.optmulti("", "tls-name", "the name in the server's certificate (its host)", "NAME");
}

/// Reads the options of [`add_connection_options`]. `servers` may stand in for `-s`.
pub fn builder_from_options(matches: &Matches, servers: Option<String>) -> Result<RemoteBuilder> {
    let listed = Some(matches.opt_strs("s").join(",")).filter(|_| matches.opt_present("s"));
    let servers = match (servers, listed, last_option(matches, "p")) {
        (None, None, None) => {
            std::env::var("EBBCACHE_SERVER").ok().filter(|value| !value.is_empty())
        }
        (Some(servers), None, None) | (None, Some(servers), None) => Some(servers),
        (None, host, Some(port))
            if !host.as_ref().is_some_and(|host| host.contains([':', ',', '/'])) =>
        {
            Some(format!("{}:{port}", host.as_deref().unwrap_or("127.0.0.1")))
        }
        _ => return Err(Error::Invalid("the server is named twice; use -s or -p".into())),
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
