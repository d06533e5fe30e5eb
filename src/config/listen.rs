//! Where to listen: `-l`, `-p`, `-U`, `-s`, `HOST PORT`, `EBBCACHE_LISTEN` and `--metrics`.

use std::path::PathBuf;

use super::arguments::{Arguments, Source};
use super::error::FlagError;
use super::extended::NO_PROXY;
use super::settings::{ClientCertificates, Endpoint, Tls};
use crate::protocol::Protocol;

const LOOPBACK: &str = "127.0.0.1";

#[derive(Default)]
pub struct Places {
    pub tcp: Vec<Endpoint>,
    pub udp: Vec<Endpoint>,
    pub unix_socket: Option<PathBuf>,
    pub has_default_address: bool,
}

fn names_an_address(source: &Source) -> bool {
    source.has("l") || !source.free_words().is_empty()
}

pub fn places(
    given: &mut Arguments,
    listen_variable: &str,
    protocol: Protocol,
    tls: Option<&Tls>,
) -> Result<Places, FlagError> {
    // In memcached, it is -1 that picks a free port.
    let free_is_zero = |port: i32| port.max(0) as u16;
    let udp_port = given.unless_unreadable("U", |given, name| given.number(name, -1..=65535))?;
    let udp_port = udp_port.filter(|&port| port != 0).map(free_is_zero);
    let usual_port = if protocol == Protocol::Line { 2000 } else { 11211 };
    let mut port =
        given.number("p", -1..=65535)?.map(free_is_zero).or(udp_port).unwrap_or(usual_port);

    // Even where its addresses are overridden, a stray word may be a lost option.
    for source in given.sources() {
        host_and_port(source)?;
    }
    // Each with the flag that a message names.
    let mut lists = Vec::new();
    if let Some(index) = given.sources().iter().position(names_an_address) {
        let (overriding, source) = (&given.sources()[..index], &given.sources()[index]);
        for part in given.beside(source) {
            lists.extend(part.values("l").into_iter().map(|list| (part.spell("l"), list)));
            if let Some((host, own_port)) = host_and_port(part)? {
                lists.push((part.spell("l"), host.into()));
                port =
                    if overriding.iter().any(|source| source.has("p")) { port } else { own_port };
            }
        }
    } else {
        lists.push(("EBBCACHE_LISTEN".into(), listen_variable.replace(char::is_whitespace, ",")));
    }
    lists.retain(|(_, list)| split(list).next().is_some());
    let has_default_address = lists.is_empty();
    lists.extend(has_default_address.then(|| (String::new(), LOOPBACK.into())));
    let on = |port| -> Result<Vec<Endpoint>, FlagError> {
        let usual = &Endpoint::usual(LOOPBACK, port, protocol, tls);
        let each = lists.iter().flat_map(|(flag, list)| split(list).map(move |text| (flag, text)));
        each.map(|(flag, text)| endpoint(flag, text, usual)).collect()
    };
    let (tcp, udp) = (on(port)?, udp_port.map_or(Ok(Vec::new()), on)?);
    let udp = udp.iter().map(|udp| Endpoint::plain(&udp.host, udp.port, udp.protocol)).collect();

    let names_tcp = |source: &&Source| names_an_address(source) || source.has("p");
    match given.sources().iter().find(|source| source.has("s") || names_tcp(source)) {
        Some(source) if given.beside(source).any(|part| part.has("s")) => {
            if given.beside(source).any(|part| names_tcp(&part)) || udp_port.is_some() {
                let notice =
                    "-s turns TCP and UDP off, as in memcached, so no address or port is used";
                given.notices.push(notice.into());
            }
            Ok(Places { unix_socket: given.path("s"), ..Places::default() })
        }
        _ => Ok(Places { tcp, udp, unix_socket: None, has_default_address }),
    }
}

fn split(list: &str) -> impl Iterator<Item = &str> {
    list.split([',', ';']).map(str::trim).filter(|address| !address.is_empty())
}

fn host_and_port(source: &Source) -> Result<Option<(&str, u16)>, FlagError> {
    let stray =
        |word: &str| FlagError::StrayWord { place: source.label.clone(), word: word.into() };
    match source.free_words() {
        [] => Ok(None),
        [host, port] => Ok(Some((host, port.parse().map_err(|_| stray(host))?))),
        [word, ..] => Err(stray(word)),
    }
}

/// Reads `[notls:|btls:|mtls:][proto[NAME]:][tag[NAME]:]HOST[:PORT]`. What it leaves out comes
/// from `usual`.
fn endpoint(flag: &str, text: &str, usual: &Endpoint) -> Result<Endpoint, FlagError> {
    let problem = |problem: &str| FlagError::value(flag, text, problem);
    let (mut endpoint, mut rest) = (usual.clone(), text);
    while let Some((prefix, after)) = rest.split_once(':') {
        let inside = |start: &str, end: char| prefix.strip_prefix(start)?.strip_suffix(end);
        match (prefix, inside("proto[", ']')) {
            ("notls", _) => {
                (endpoint.uses_tls, endpoint.client_certificates) =
                    (false, ClientCertificates::Ignored)
            }
            ("btls" | "mtls", _) if !endpoint.uses_tls => {
                return Err(problem("this prefix needs -Z"));
            }
            ("btls", _) => endpoint.client_certificates = ClientCertificates::Ignored,
            ("mtls", _) => endpoint.client_certificates = ClientCertificates::Required,
            (_, Some("negotiating")) => endpoint.protocol = Protocol::Auto,
            (_, Some("proxy")) => return Err(problem(NO_PROXY)),
            (_, Some(name)) => {
                endpoint.protocol =
                    Protocol::from_name(name).ok_or_else(|| problem("unknown protocol"))?
            }
            // Only memcached's proxy reads a tag.
            _ if inside("tag[", ']').or(inside("tag_", '_')).is_some() => {}
            _ => break,
        }
        rest = after;
    }
    let (host, port) = split_port(rest);
    if host.is_empty() {
        return Err(problem("the host is missing"));
    }
    if host.contains(char::is_whitespace) {
        return Err(problem(
            "join addresses by commas, and give each flag as an argument of its own",
        ));
    }
    if let Some(port) = port {
        let port = if port == "-1" { "0" } else { port };
        endpoint.port =
            port.parse().map_err(|_| problem("the port must be a number up to 65535"))?;
    }
    Ok(Endpoint { host: host.into(), ..endpoint })
}

fn split_port(address: &str) -> (&str, Option<&str>) {
    match address.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, "")) => (host, None),
        Some((host, port)) => (host, Some(port.strip_prefix(':').unwrap_or("?"))),
        // More than one colon is an IPv6 address without a port.
        None => address
            .split_once(':')
            .filter(|(_, port)| !port.contains(':'))
            .map_or((address, None), |(host, port)| (host, Some(port))),
    }
}

pub fn metrics(given: &mut Arguments) -> Result<Option<Endpoint>, FlagError> {
    given.value("metrics", "ADDRESS:PORT, such as 127.0.0.1:9150", |text| {
        let (host, port) = split_port(text);
        let host = if host.is_empty() { "*" } else { host };
        Some(Endpoint::plain(host, port?.parse().ok()?, Protocol::Auto))
    })
}
