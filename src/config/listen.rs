//! The addresses of `-l`.

use super::{ClientCertificates, Endpoint, FlagError};
use crate::protocol::Protocol;

/// Reads `[notls:|btls:|mtls:][proto[NAME]:][tag[NAME]:]HOST[:PORT]`. What it leaves out comes
/// from `default`.
pub fn parse(flag: &str, text: &str, default: &Endpoint) -> Result<Endpoint, FlagError> {
    let problem = |problem: &str| FlagError::value(flag, text, problem);
    let (mut listener, mut rest) = (default.clone(), text.trim());
    while let Some((prefix, after)) = rest.split_once(':') {
        let inside = |start: &str, end: char| prefix.strip_prefix(start)?.strip_suffix(end);
        match prefix {
            "notls" => listener.uses_tls = false,
            "btls" | "mtls" if !default.uses_tls => return Err(problem("this prefix needs -Z")),
            "btls" => listener.client_certificates = ClientCertificates::Ignored,
            "mtls" => listener.client_certificates = ClientCertificates::Required,
            "proto[negotiating]" => listener.protocol = Protocol::Auto,
            _ => match (inside("proto[", ']'), inside("tag[", ']').or(inside("tag_", '_'))) {
                (Some(name), _) => {
                    listener.protocol =
                        Protocol::from_name(name).ok_or_else(|| problem("unknown protocol"))?
                }
                // Only memcached's proxy routes by a tag.
                (_, Some(_)) => {}
                (None, None) => break,
            },
        }
        rest = after;
    }
    let (host, port) = match rest.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, "")) => (host, None),
        Some((host, port)) => (host, Some(port.strip_prefix(':').unwrap_or("?"))),
        // More than one colon is an IPv6 address without a port.
        None => rest
            .split_once(':')
            .filter(|(_, port)| !port.contains(':'))
            .map_or((rest, None), |(host, port)| (host, Some(port))),
    };
    if let Some(port) = port {
        listener.port =
            port.parse().map_err(|_| problem("the port must be a number up to 65535"))?;
    }
    listener.host = match host {
        "" => return Err(problem("the host is missing")),
        _ => host.into(),
    };
    Ok(listener)
}
