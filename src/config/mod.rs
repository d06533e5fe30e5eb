//! Flags, files and environment to one checked struct.

mod arguments;
mod budget;
mod environment;
mod error;
mod extended;
mod file;
mod flags;
mod help;
mod listen;
mod memory;
mod numbers;
mod reserves;
mod sasl;
mod settings;
mod summary;
#[cfg(test)]
mod tests;
mod variables;

use std::ffi::OsStr;

pub use budget::Budgets;
pub use environment::Environment;
pub use error::FlagError;
pub use settings::*;

use crate::protocol::text::reply::PROTOCOL_VERSION;
use arguments::Arguments;
use help::PROGRAM;
use variables::Variables;

pub enum Invocation {
    Serve(Box<Config>),
    /// `--check`
    Check(Box<Config>),
    Print(String),
}

/// Reads the arguments alone, in an empty environment.
#[cfg(any(test, fuzzing))]
pub fn parse(words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<Invocation, FlagError> {
    parse_in(&Environment::default(), words)
}

pub fn parse_in(
    environment: &Environment,
    words: impl IntoIterator<Item = impl AsRef<OsStr>>,
) -> Result<Invocation, FlagError> {
    let mut given = Arguments::parse(words)?;
    // Scripts take memcached's version from the first line of its help, or from `-V`.
    let as_memcached =
        environment.is_named_memcached.then(|| format!("memcached {PROTOCOL_VERSION}\n"));
    Ok(if given.has("h") {
        Invocation::Print(
            as_memcached.unwrap_or_default() + &PROGRAM.options().usage(PROGRAM.usage),
        )
    } else if given.has("V") {
        let version = env!("CARGO_PKG_VERSION");
        let own = format!("ebbcache {version} (memcached protocol {PROTOCOL_VERSION})\n");
        Invocation::Print(as_memcached.unwrap_or(own))
    } else if given.has("i") {
        Invocation::Print(include_str!("../../LICENSE").into())
    } else if let Some(text) = given.generated()? {
        Invocation::Print(text)
    } else {
        let mut environment = environment.clone();
        given.add_files(&mut environment)?;
        given.add_defaults(&environment.options)?;
        given.add_files(&mut environment)?;
        let mut variables = Variables::of(&environment);
        variables.add_flags(&mut given)?;
        let invocation = if given.has("check") { Invocation::Check } else { Invocation::Serve };
        let mut config = flags::config(given, &environment, variables.login())?;
        variables.account_for_the_rest(&mut config)?;
        invocation(Box::new(config))
    })
}
