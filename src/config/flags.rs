//! What each flag means.
//!
//! Where memcached serves, so do we, with a notice if need be. A line is refused only if it would
//! quietly give less safety or less capacity than it asks for.

use std::path::PathBuf;

use super::arguments::Arguments;
use super::budget::{self, Needs};
use super::environment::Environment;
use super::error::FlagError;
use super::extended::Extended;
use super::listen::{self, Places};
use super::memory::Memory;
use super::settings::{ClientCertificates, Config, Endpoint, Login, Tls};
use super::{numbers, reserves, sasl};
use crate::limits::*;
use crate::protocol::Protocol;
use crate::store;

/// `login` is what the variables ask for.
pub fn config(
    mut given: Arguments,
    environment: &Environment,
    login: Result<Option<Login>, FlagError>,
) -> Result<Config, FlagError> {
    let extended = Extended::read(&mut given)?;
    let store = store(&mut given, environment.memory)?;
    let protocol = given.value("B", "auto, ascii, binary, line or lite", Protocol::from_name)?;
    let protocol = protocol.unwrap_or(Protocol::Auto);
    let tls = tls(&mut given, extended.tls)?;
    let places = listen::places(&mut given, &environment.listen, protocol, tls.as_ref())?;
    let asks_for_login = names_a_file_of_users(&given, environment) || login != Ok(None);
    check_safety(&mut given, &places, tls.as_ref(), asks_for_login)?;
    let (auth_file, login) = users(&mut given, environment, login)?;
    note_tuning(&mut given, extended.without_effect);

    let mode = given.unless_unreadable("a", |given, name| {
        given.leading_value(name, "an octal mode such as 770", numbers::mode)
    })?;
    let backlog = given.unless_unreadable("b", |given, name| given.number(name, -1..=i32::MAX))?;
    let detail_delimiter = given.unless_unreadable("D", |given, name| {
        given.leading_value(name, "an ASCII character", |text| {
            Some((*text.as_bytes().first()?, text.get(1..)?))
        })
    })?;
    let connections = given.number("c", 1..=1 << 30)?.map_or(1024, |count| count as usize);
    let needs = Needs { memory_bytes: store.memory_bytes, connections, uses_tls: tls.is_some() };
    let budgets = budget::share_out(&mut given, &needs, environment.memory)?;
    let requests = given.number("R", 1..=i32::MAX)?.map(|count| count.min(1 << 16) as usize);
    let busy_poll =
        given.value("busy-poll", "a number of microseconds", |text| text.parse::<u32>().ok())?;
    let core = |text: &str| text.parse().ok().filter(|&core: &usize| core < 1024);
    Ok(Config {
        listeners: places.tcp,
        udp_listeners: places.udp,
        has_default_address: places.has_default_address,
        has_default_port: !given.sources().iter().any(|source| source.has("p")),
        metrics: listen::metrics(&mut given)?,
        unix_socket: places.unix_socket,
        unix_mode: mode.unwrap_or(0o700) & 0o777,
        has_default_mode: mode.is_none(),
        protocol,
        backlog: backlog.unwrap_or(1024),
        socket_mark: extended.socket_mark,
        port_file: environment.port_file.clone(),
        max_connections: connections,
        requests_per_visit: requests.unwrap_or(DEFAULT_REQUESTS_PER_VISIT),
        budgets,
        idle_timeout_secs: extended.idle_timeout_secs,
        busy_poll_micros: busy_poll.unwrap_or(0).into(),
        times_turns_by_cpu: given.has("cpu-clock"),
        store: store::Settings { reserves: reserves::read(&given, store.memory_bytes)?, ..store },
        snapshot: snapshot(&mut given),
        handover: handover(&given)?,
        is_reload: given.has("reload"),
        allows_flush: !given.has("F"),
        allows_listing: !given.has("X"),
        allows_shutdown: given.has("A"),
        allows_watch: !given.has("W"),
        auth_file,
        login,
        tls,
        detail_delimiter,
        verbosity: given.count("v") as u32,
        log_file: given.log_file.take(),
        cpu: given.value("cpu", "a number from 0 to 1023", core)?,
        user: given.text("u").map(|user| user.trim_end().into()),
        pid_file: given.path("P"),
        is_daemon: given.has("d"),
        locks_memory: given.has("k"),
        allows_core_dumps: given.has("r"),
        filters_system_calls: extended.filters_system_calls,
        notices: given.notices,
    })
}

fn handover(given: &Arguments) -> Result<Option<PathBuf>, FlagError> {
    match given.path("handover").filter(|path| !path.as_os_str().is_empty()) {
        None if given.has("reload") => {
            Err(FlagError::Combination("--reload needs --handover FILE"))
        }
        path => Ok(path),
    }
}

fn store(given: &mut Arguments, memory: Memory) -> Result<store::Settings, FlagError> {
    let expected =
        format!("megabytes from 1 to {}, or a share such as 75%", MAX_MEMORY_BYTES / MIB);
    let memory_bytes = given.leading_value("m", &expected, |text| {
        let read = if text.ends_with('%') {
            let bytes = numbers::share(text)? * memory.usable_bytes()? as f64;
            Some(((bytes as usize / MIB * MIB).min(MAX_MEMORY_BYTES), ""))
        } else {
            numbers::size(text, MIB)
        };
        read.filter(|(bytes, _)| (MIB..=MAX_MEMORY_BYTES).contains(bytes))
    })?;
    let memory_bytes = memory_bytes.unwrap_or(64 * MIB);
    let defaults = store::Settings::with_memory(memory_bytes);
    let item_limit_bytes = given.size("I", 1, ITEM_LIMIT_RANGE, "a size from 1k to 1024m")?;
    let item_limit_bytes = item_limit_bytes.unwrap_or(defaults.item_limit_bytes);
    if item_limit_bytes > memory_bytes / 2 {
        return Err(FlagError::Combination("-I cannot be more than half of -m"));
    }
    let taking = ["k", "L"].into_iter().find(|name| given.has(name));
    let fault_in_bytes = taking.map_or(0, |_| memory.spare_bytes());
    if let Some(name) = taking.filter(|_| fault_in_bytes < memory_bytes) {
        given.notices.push(format!(
            "warning: -{name}: only {} MB can be spared at the start, and the rest of -m {} is \
             taken as the cache fills",
            fault_in_bytes / MIB,
            memory_bytes / MIB
        ));
    }
    Ok(store::Settings {
        item_limit_bytes,
        evicts: !given.has("M"),
        uses_cas: !given.has("C"),
        fault_in_bytes,
        huge_pages: given.has("L"),
        ..defaults
    })
}

/// A template leaves the value empty where its variable is not set.
fn snapshot(given: &mut Arguments) -> Option<PathBuf> {
    let path = given.path("e")?;
    if path.as_os_str().is_empty() {
        given.notices.push("warning: -e names no file, so the cache will not be saved".into());
        return None;
    }
    Some(path)
}

fn names_a_file_of_users(given: &Arguments, environment: &Environment) -> bool {
    given.has("Y") || given.has("S") || environment.implies_sasl
}

/// A file of users goes before the one user of the variables.
fn users(
    given: &mut Arguments,
    environment: &Environment,
    login: Result<Option<Login>, FlagError>,
) -> Result<(Option<PathBuf>, Option<Login>), FlagError> {
    if !names_a_file_of_users(given, environment) {
        return Ok((None, login?));
    }
    let file =
        given.path("Y").map_or_else(|| sasl::users_file(environment, &mut given.notices), Ok);
    match (file, login) {
        (file, Ok(None)) => Ok((Some(file?), None)),
        (Ok(file), _) => {
            given.notices.push(format!(
                "warning: MEMCACHED_USERNAME and MEMCACHED_PASSWORD have no effect, as the users are those of {file:?}"
            ));
            Ok((Some(file), None))
        }
        (Err(_), login) => Ok((None, login?)),
    }
}

fn tls(given: &mut Arguments, options: Option<Tls>) -> Result<Option<Tls>, FlagError> {
    if !given.has("Z") {
        let notice = "warning: TLS is off: the -o ssl_ options have no effect without -Z";
        given.notices.extend(options.map(|_| notice.into()));
        return Ok(None);
    }
    if !cfg!(feature = "tls") {
        let problem = "-Z needs a build with TLS, and this one was made with --no-default-features";
        return Err(FlagError::Combination(problem));
    }
    let mut tls = options.unwrap_or_default();
    if tls.certificate_chain.as_os_str().is_empty() {
        return Err(FlagError::Combination("-Z needs -o ssl_chain_cert=FILE,ssl_key=FILE"));
    }
    if tls.key.as_os_str().is_empty() {
        tls.key.clone_from(&tls.certificate_chain);
    }
    Ok(Some(tls))
}

/// Refuses a way in that would go around a login or TLS.
fn check_safety(
    given: &mut Arguments,
    places: &Places,
    tls: Option<&Tls>,
    asks_for_login: bool,
) -> Result<(), FlagError> {
    if !places.udp.is_empty() && asks_for_login {
        return Err(FlagError::Combination(
            "UDP has no logins, so -U cannot be used with -Y or -S, or with MEMCACHED_PASSWORD",
        ));
    }
    let Some(tls) = tls else { return Ok(()) };
    if places.unix_socket.is_some() {
        return Err(FlagError::Combination("-Z cannot be used with -s: TLS is for TCP listeners"));
    }
    let checks_clients = |tcp: &Endpoint| tcp.client_certificates != ClientCertificates::Ignored;
    if tls.client_authority.is_none() && places.tcp.iter().any(checks_clients) {
        let notice = "warning: without -o ssl_ca_cert=FILE, no client's certificate is accepted";
        given.notices.push(notice.into());
    }
    Ok(())
}

fn note_tuning(given: &mut Arguments, options: Vec<String>) {
    let flags = ["t", "f", "n", "N"].into_iter().filter(|name| given.has(name));
    let names: Vec<String> = flags.map(|name| format!("-{name}")).chain(options).collect();
    if !names.is_empty() {
        let names = names.join(", ");
        given.notices.push(format!("these tune memcached's insides and have no effect: {names}"));
    }
}
