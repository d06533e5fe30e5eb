//! `--check`: what the settings come to.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::Path;

use super::settings::{ClientCertificates, Config, Endpoint, Tls};
use crate::limits::MIB;
use crate::protocol::Protocol;
use crate::store::ReserveSize;

#[derive(Default)]
struct Lines(String);

impl Lines {
    fn value(&mut self, name: &str, value: impl Display) {
        let value = value.to_string();
        let is_plain = |letter: char| !letter.is_whitespace() && !"\"'\\#".contains(letter);
        self.0 += &match shlex::try_quote(&value) {
            Ok(quoted) if value.is_empty() || !value.chars().all(is_plain) => {
                format!("{name} {quoted}\n")
            }
            _ => format!("{name} {value}\n"),
        };
    }

    fn option(&mut self, name: &str, value: Option<impl Display>) {
        value.into_iter().for_each(|value| self.value(name, value));
    }

    fn path(&mut self, name: &str, path: Option<&Path>) {
        self.option(name, path.map(Path::display));
    }

    fn extended(&mut self, name: &str, value: Option<impl Display>) {
        self.option("--extended", value.map(|value| format!("{name}={value}")));
    }
}

/// As `-m` takes it.
fn size(bytes: usize) -> String {
    if bytes.is_multiple_of(MIB) { (bytes / MIB).to_string() } else { format!("{bytes}b") }
}

fn protocol(protocol: Protocol) -> &'static str {
    if protocol == Protocol::Auto { "auto" } else { protocol.name() }
}

fn host_and_port(Endpoint { host, port, .. }: &Endpoint) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

impl Config {
    /// As a file for `--config`, with a flag on each line.
    pub fn as_file(&self) -> String {
        let mut lines = Lines::default();
        self.add_places(&mut lines);
        self.add_capacities(&mut lines);
        self.add_process(&mut lines);
        self.tls.iter().for_each(|tls| tls.add_to(&mut lines));
        let switches = [
            ("--disable-evictions", !self.store.evicts),
            ("--disable-cas", !self.store.uses_cas),
            ("--disable-flush-all", !self.allows_flush),
            ("--disable-dumping", !self.allows_listing),
            ("--disable-watch", !self.allows_watch),
            ("--enable-shutdown", self.allows_shutdown),
            ("--enable-ssl", self.tls.is_some()),
            ("--enable-largepages", self.store.huge_pages),
            ("--enable-coredumps", self.allows_core_dumps),
            ("--lock-memory", self.locks_memory),
            ("--cpu-clock", self.times_turns_by_cpu),
            ("--daemon", self.is_daemon),
            ("--extended drop_privileges", self.filters_system_calls),
        ];
        let on = switches.iter().filter(|(_, is_on)| *is_on).map(|(name, _)| format!("{name}\n"));
        lines.0 + &on.collect::<String>() + &"--verbose\n".repeat(self.verbosity as usize)
    }

    /// The flags that have other values in a later [`Config::as_file`].
    pub fn changed_flags<'a>(before: &'a str, after: &'a str) -> BTreeSet<&'a str> {
        let lines = |file: &'a str| file.lines().filter(|line| !line.starts_with('#'));
        let count = |file, line| lines(file).filter(|&other| other == line).count();
        let all = lines(before).chain(lines(after));
        let changed = all.filter(|&line| count(before, line) != count(after, line));
        let name_end = |line: &str| if line.starts_with("--extended ") { '=' } else { ' ' };
        changed.filter_map(|line| line.split(name_end(line)).next()).collect()
    }

    fn add_places(&self, lines: &mut Lines) {
        for listener in &self.listeners {
            let tls = match (listener.uses_tls, listener.client_certificates) {
                (false, _) if self.tls.is_some() => "notls:",
                (true, ClientCertificates::Ignored) => "btls:",
                (true, ClientCertificates::Required) => "mtls:",
                _ => "",
            };
            let own = (listener.protocol != self.protocol)
                .then(|| format!("proto[{}]:", protocol(listener.protocol)));
            let address = host_and_port(listener);
            lines.value("--listen", format!("{tls}{}{address}", own.unwrap_or_default()));
        }
        let udp_port = self.udp_listeners.first().map(|udp| i32::from(udp.port));
        lines.option("--udp-port", udp_port.map(|port| if port == 0 { -1 } else { port }));
        if let Some(path) = &self.unix_socket {
            lines.value("--unix-socket", path.display());
            lines.value("--unix-mask", format!("{:o}", self.unix_mode));
        }
        lines.option("--metrics", self.metrics.as_ref().map(host_and_port));
        lines.value("--protocol", protocol(self.protocol));
        lines.path("--auth-file", self.auth_file.as_deref());
        if let Some(login) = &self.login {
            lines.0 +=
                &format!("# {} logs in with MEMCACHED_PASSWORD\n", login.user.escape_ascii());
        }
        lines.extended("sock_cookie_id", self.socket_mark);
    }

    fn add_capacities(&self, lines: &mut Lines) {
        lines.value("--memory-limit", size(self.store.memory_bytes));
        lines.value("--buffer-memory", size(self.budgets.buffer_bytes));
        lines.value("--max-item-size", self.store.item_limit_bytes);
        for reserve in &self.store.reserves {
            let size = match reserve.size {
                ReserveSize::Bytes(bytes) => size(bytes),
                ReserveSize::Share(share) => format!("{}%", (share * 100.0) as f32),
            };
            lines
                .value("--reserve", format!("{}={size}", String::from_utf8_lossy(&reserve.prefix)));
        }
        lines.value("--conn-limit", self.max_connections);
        lines.value("--listen-backlog", self.backlog);
        lines.value("--max-reqs-per-event", self.requests_per_visit);
        lines.extended("idle_timeout", Some(self.idle_timeout_secs).filter(|&secs| secs > 0));
    }

    fn add_process(&self, lines: &mut Lines) {
        lines.path("--memory-file", self.snapshot.as_deref());
        lines.path("--handover", self.handover.as_deref());
        lines.path("--pidfile", self.pid_file.as_deref());
        lines.path("logfile", self.log_file.as_deref());
        lines.option("--user", self.user.as_ref());
        lines.option("--cpu", self.cpu);
        lines.option("--busy-poll", Some(self.busy_poll_micros).filter(|&micros| micros > 0));
        lines.option("-D", self.detail_delimiter.map(char::from));
    }
}

impl Tls {
    fn add_to(&self, lines: &mut Lines) {
        lines.extended("ssl_chain_cert", Some(self.certificate_chain.display()));
        lines.extended("ssl_key", Some(self.key.display()));
        lines.extended("ssl_keyformat", Some(self.key_format as u8));
        lines.extended("ssl_ca_cert", self.client_authority.as_deref().map(Path::display));
        lines.extended("ssl_verify_mode", Some(self.verify_mode));
        lines.extended("ssl_min_version", self.requires_tls13.then_some("tlsv1.3"));
        lines.extended("ssl_ciphers", self.ciphers.as_ref());
        lines.option("--extended", self.caches_sessions.then_some("ssl_session_cache"));
    }
}
