//! What is wrong with a start-up line.

use std::fmt;

/// It shows as one line that names the cause.
#[derive(Debug, PartialEq)]
pub enum FlagError {
    /// One flag, as `-m 0`, and what is wrong with it.
    Value { flag: String, given: String, problem: String },
    /// A flag that is unknown or lacks its value, or a word that is no flag.
    Syntax(String),
    /// Flags that need or exclude each other.
    Combination(&'static str),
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
            FlagError::Combination(problem) => f.write_str(problem),
        }
    }
}

impl std::error::Error for FlagError {}
