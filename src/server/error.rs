//! Why the server could not start, or could not end well.

use std::fmt::{self, Display};
use std::process::ExitCode;

use crate::config::FlagError;

/// The exit codes. Those above 1 are from sysexits.h, and mean that trying again cannot help.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exit {
    Failure = 1,
    BadFlags = 64,
    NewerSnapshot = 65,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> ExitCode {
        ExitCode::from(exit as u8)
    }
}

/// One line for the operator, and the code to exit with.
#[derive(Debug)]
pub struct StartError {
    cause: String,
    exit: Exit,
}

impl StartError {
    pub fn new(cause: impl Display) -> StartError {
        StartError::with_exit(Exit::Failure, cause)
    }

    pub fn with_exit(exit: Exit, cause: impl Display) -> StartError {
        StartError { cause: cause.to_string(), exit }
    }

    pub fn exit(&self) -> Exit {
        self.exit
    }
}

impl Display for StartError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.cause)
    }
}

impl std::error::Error for StartError {}

impl From<FlagError> for StartError {
    fn from(error: FlagError) -> StartError {
        StartError::with_exit(Exit::BadFlags, error)
    }
}

pub trait Context<T> {
    /// Puts what was being done before an error: `cannot listen on X: Address in use`.
    fn context(self, task: impl Display) -> Result<T, StartError>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, task: impl Display) -> Result<T, StartError> {
        self.map_err(|error| StartError::new(format_args!("{task}: {error}")))
    }
}
