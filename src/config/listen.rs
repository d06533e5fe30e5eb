//! The addresses of `-l`.

use super::TcpListener;
use crate::protocol::Protocol;

/// Reads `[notls:][proto[NAME]:]HOST[:PORT]`. What it leaves out comes from `default`.
pub fn parse(text: &str, default: &TcpListener) -> Result<TcpListener, String> {
    let problem = |problem: &str| format!("-l {}: {problem}", text.escape_debug());
    let (mut listener, mut rest) = (default.clone(), text.trim());
    loop {
        if let Some(after) = rest.strip_prefix("notls:") {
            (listener.uses_tls, rest) = (false, after);
        } else if let Some((name, after)) =
            rest.strip_prefix("proto[").and_then(|rest| rest.split_once("]:"))
        {
            listener.protocol =
                Protocol::from_name(name).ok_or_else(|| problem("unknown protocol"))?;
            rest = after;
        } else if ["btls:", "mtls:", "tag["].iter().any(|prefix| rest.starts_with(prefix)) {
            return Err(problem("only the prefixes notls: and proto[NAME]: are supported"));
        } else {
            break;
        }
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
        "*" => "0.0.0.0".into(),
        _ => host.into(),
    };
    Ok(listener)
}
