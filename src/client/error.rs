//! What can go wrong.

use std::fmt;
use std::panic::AssertUnwindSafe;

/// The result of a cache operation. A miss or an unmet condition is not an error.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// A server could not be reached, or did not answer in time.
    #[non_exhaustive]
    Unavailable {
        /// Its address.
        server: String,
        /// What failed.
        source: std::io::Error,
    },
    /// The connection failed after a write went out that is not safe to repeat, or whose answer
    /// matters. It may or may not have been applied.
    #[non_exhaustive]
    Uncertain {
        /// The server's address.
        server: String,
        /// What failed.
        source: std::io::Error,
    },
    /// The server wants a login, or refused this one.
    Authentication(String),
    /// The server answered with an error, or with something that makes no sense.
    Server(String),
    /// The key is empty, or over 250 bytes once escaped and in its namespace, or is raw and holds a
    /// space, a line end or a NUL.
    InvalidKey,
    /// The value is over the server's limit.
    TooLarge,
    /// The stored value is not a number that can be counted.
    NotNumeric,
    /// A lock stayed taken, or other writers kept winning a race.
    Contended,
    /// A lock expired or was removed while it was held, so another may have had it too.
    LockLost,
    /// A setting, a value or a combination of them cannot be used.
    Invalid(String),
    /// A backend's own error, such as a database's.
    Backend(Box<dyn std::error::Error + Send + Sync>),
}

impl Error {
    /// For a backend that could not be reached.
    pub fn unavailable(server: impl Into<String>, source: std::io::Error) -> Error {
        Error::Unavailable { server: server.into(), source }
    }

    /// For a backend that cannot tell whether a write was applied.
    pub fn uncertain(server: impl Into<String>, source: std::io::Error) -> Error {
        Error::Uncertain { server: server.into(), source }
    }

    /// Whether the cache is at fault, and not the request or the settings.
    pub(super) fn is_an_outage(&self) -> bool {
        matches!(self, Error::Unavailable { .. } | Error::Uncertain { .. } | Error::Server(_))
    }
}

/// Failures that a backend has passed off as misses, until its client collects them.
#[derive(Debug, Default)]
pub(super) struct Failures(AssertUnwindSafe<Vec<Error>>);

impl Failures {
    /// Nobody collects them from a backend that is used without a client.
    const MOST: usize = 256;

    pub fn push(&mut self, error: Error) {
        if self.0.len() < Failures::MOST {
            self.0.push(error);
        }
    }

    pub fn take(&mut self) -> Vec<Error> {
        std::mem::take(&mut self.0)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Error::Unavailable { server, source } => write!(f, "{server} is unavailable: {source}"),
            Error::Uncertain { server, source } => {
                write!(f, "{server} may or may not have applied the write: {source}")
            }
            Error::Authentication(cause) => write!(f, "not logged in: {cause}"),
            Error::Server(cause) | Error::Invalid(cause) => f.write_str(cause),
            Error::InvalidKey => {
                f.write_str("a key must have 1 to 250 bytes, with its escapes and namespace; a raw one no space or line end")
            }
            Error::TooLarge => f.write_str("the value is too large for the cache"),
            Error::NotNumeric => f.write_str("the value is not a number"),
            Error::Contended => {
                f.write_str("other clients hold the lock or keep changing the value")
            }
            Error::LockLost => f.write_str("a lock was lost while it was held"),
            Error::Backend(source) => source.fmt(f),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Error::Unavailable { source, .. } | Error::Uncertain { source, .. } => Some(source),
            Error::Backend(source) => source.source(),
            _ => None,
        }
    }
}
