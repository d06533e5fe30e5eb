//! The tables that describe a program. Its parser, `--help`, man page and shell completions all
//! come from them, and so cannot disagree.

mod completions;
#[cfg(feature = "tools")]
mod connection;
mod man;
mod tables;
#[cfg(test)]
mod tests;

use getopts::{Matches, Options};

#[cfg(feature = "tools")]
pub use connection::CONNECTION_FLAGS;
pub use tables::{Flag, Program, Subcommand};

impl Program<'_> {
    /// A parser in which any flag may be repeated. Its `usage` is the text of `--help`.
    pub fn options(&self) -> Options {
        let mut options = Options::new();
        for (short, long, value, help) in self.all_flags() {
            match value {
                "" => options.optflagmulti(short, long, help),
                _ => options.optmulti(short, long, help, value),
            };
        }
        options
    }

    /// What to print, if `--generate` was given.
    pub fn generated(&self, given: &Matches) -> Result<Option<String>, String> {
        let generate = |kind: String| match kind.as_str() {
            "man" => Ok(man::page(self)),
            "bash" => Ok(completions::bash(self)),
            "zsh" => Ok(completions::zsh(self)),
            "fish" => Ok(completions::fish(self)),
            _ => Err(format!("--generate {kind:?}: expected man, bash, zsh or fish")),
        };
        given.opt_strs("generate").pop().map(generate).transpose()
    }
}
