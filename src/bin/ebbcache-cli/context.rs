//! What every command works with.

use std::error::Error;
use std::time::Duration;

use ebbcache::client::{Client, Remote, RemoteBuilder};
use ebbcache::internal::{Node, builder_from_options, escape, last_option, nodes};
use getopts::Matches;

use crate::arguments::time;
use crate::link::Link;
use crate::names::Names;
use crate::outcome::Result;
use crate::screen::Screen;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

/// Where the commands come from.
#[derive(PartialEq)]
pub enum Source {
    CommandLine,
    Stdin,
}

pub struct Context {
    /// It adds the namespace and escapes nothing, so it takes keys from `names`.
    pub client: Client,
    pub names: Names,
    pub nodes: Vec<Node>,
    pub timeout: Duration,
    pub screen: Screen,
    /// Commands come from stdin, so values do not, and every outcome is printed.
    pub is_session: bool,
    pub splits_values: bool,
    /// As `--distribution` has named it.
    pub distribution: Option<String>,
    pub servers: RemoteBuilder,
    placement: Remote,
}

impl Context {
    pub fn new(given: &Matches, server: Option<String>, source: Source) -> Result<Context> {
        let timeout = last_option(given, "timeout");
        let timeout = timeout.map_or(Ok(DEFAULT_TIMEOUT), |text| time(text.as_bytes()))?;
        // A read that cannot reach its server is an error here, and the next one tries again.
        let mut servers = builder_from_options(given, server)?
            .strict_reads(true)
            .dead_time(Duration::ZERO)
            .timeout(timeout);
        if let Some(name) = last_option(given, "hash") {
            servers = servers.hash(name.parse()?);
        }
        let distribution = last_option(given, "distribution");
        if let Some(name) = &distribution {
            servers = servers.distribution(name.parse()?);
        }
        let splits_values = given.opt_present("split");
        let mut client =
            Client::new(servers.clone().build()?).split_large_values(splits_values).raw_keys(true);
        let mut names = Names { namespace: Vec::new(), are_raw: given.opt_present("raw-keys") };
        if let Some(name) = last_option(given, "namespace") {
            client = client.namespace(&name);
            names.namespace = [&escape(name.as_bytes())[..], b":"].concat();
        }
        Ok(Context {
            client,
            names,
            nodes: nodes(servers.clone().build()?),
            timeout,
            screen: Screen::new(),
            is_session: source == Source::Stdin,
            splits_values,
            distribution,
            placement: servers.clone().build()?,
            servers,
        })
    }

    /// A connection to each server.
    pub fn links(&self) -> Result<Vec<Link>> {
        self.nodes.iter().map(Link::open).collect()
    }

    /// The position of the server that holds a key, which is given with its namespace.
    pub fn home_of(&self, whole_key: &[u8]) -> usize {
        if self.nodes.len() == 1 { 0 } else { self.placement.server_index(whole_key) }
    }

    pub fn distribution_name(&self) -> &str {
        self.distribution.as_deref().unwrap_or("modula")
    }

    /// With several servers, an error must say which one it is from.
    pub fn blame(&self, node: &Node, error: Box<dyn Error>) -> Box<dyn Error> {
        let server = node.address.to_string();
        match self.nodes.len() == 1 || error.to_string().contains(&server) {
            true => error,
            false => format!("{server}: {error}").into(),
        }
    }

    /// With several servers, a line of output starts with the one that it is from.
    pub fn label(&self, server: &str) -> String {
        if self.nodes.len() > 1 { format!("{server} ") } else { String::new() }
    }
}
