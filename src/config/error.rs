//! What is wrong with a start-up line.

use std::fmt;
use std::path::PathBuf;

/// It shows as one line that names the cause.
#[derive(Debug, PartialEq)]
pub enum FlagError {
    /// One flag, as `-m 0`, and what is wrong with it.
    Value { flag: String, given: String, problem: String },
    /// A flag that is unknown or lacks its value.
    Syntax(String),
    /// A word that belongs to no flag.
    StrayWord { place: String, word: String },
    /// A file of `--config` or one of its lines, and what is wrong with it.
    File(String),
    /// A variable of the environment, and what is wrong with it.
    Variable(String),
    /// Flags that need or exclude each other.
    Combination(&'static str),
    /// `-S` found no file of users, or only this Cyrus database.
    NoSaslUsers { database: Option<PathBuf> },
}

impl FlagError {
    pub(super) fn value(flag: &str, given: &str, problem: impl Into<String>) -> FlagError {
        FlagError::Value { flag: flag.into(), given: given.into(), problem: problem.into() }
    }
}

impl fmt::Display for FlagError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            FlagError::Value { flag, given, problem } => {
                write!(f, "{flag} {}: {problem}", given.escape_debug())
            }
            FlagError::Syntax(problem) => {
                write!(f, "{}; see --help", problem.replace(char::is_control, "?"))
            }
            FlagError::File(problem) | FlagError::Variable(problem) => f.write_str(problem),
            FlagError::StrayWord { place, word } => write!(
                f,
                "{place}unexpected argument {}, which memcached would ignore: remove it, or put its flag \
                 before it (the options of one -o are joined by commas)",
                word.escape_debug()
            ),
            FlagError::Combination(problem) => f.write_str(problem),
            FlagError::NoSaslUsers { database: None } => f.write_str(
                "-S needs users: name a file of USER:PASSWORD lines in MEMCACHED_SASL_PWDB or with -Y",
            ),
            FlagError::NoSaslUsers { database: Some(path) } => write!(
                f,
                "-S cannot read the sasldb {path:?}. Convert it to a file of USER:PASSWORD lines \
                 (`sasldblistusers2 -f FILE` lists its users, and `db_dump -p FILE` shows their \
                 passwords), and name that in MEMCACHED_SASL_PWDB or with -Y"
            ),
        }
    }
}

impl std::error::Error for FlagError {}
