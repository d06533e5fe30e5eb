//! How a command ends.

use std::borrow::Cow;
use std::error::Error;
use std::io;

pub const FAILED: u8 = 2;
pub const NOT_FOUND: &str = "not found";

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Short of an error. The words are for people.
pub enum Outcome {
    /// It has printed its result.
    Shown,
    Done(&'static str),
    Unmet(Cow<'static, str>),
    /// It has printed its result, and has this exit code.
    Ran(u8),
}

impl Outcome {
    pub fn of(is_met: bool, done: &'static str, unmet: &'static str) -> Outcome {
        if is_met { Outcome::Done(done) } else { Outcome::Unmet(unmet.into()) }
    }

    pub fn not_found() -> Outcome {
        Outcome::Unmet(NOT_FOUND.into())
    }

    pub fn exit_code(&self) -> u8 {
        match self {
            Outcome::Shown | Outcome::Done(_) => 0,
            Outcome::Unmet(_) => 1,
            Outcome::Ran(code) => *code,
        }
    }
}

/// Whether a reader such as `head` has had enough, which is no failure. What goes wrong on a
/// connection to a server has another type.
pub fn is_closed_output(error: &(dyn Error + 'static)) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
