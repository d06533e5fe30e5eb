//! The words after a command's name.

use std::ops::RangeInclusive;
use std::time::Duration;

use ebbcache::client::Expiry;
use ebbcache::internal::{CONNECTION_FLAGS, unsigned};

use crate::nearest::nearest;
use crate::outcome::Result;
use crate::screen::visible;

/// What a command takes.
pub struct Syntax {
    pub name: &'static str,
    /// It also declares the options: `[--name N]` takes a value, and `[--name]` does not.
    pub usage: &'static str,
    pub words: RangeInclusive<usize>,
    /// No word is taken for an option.
    pub is_verbatim: bool,
}

pub struct Arguments<'a> {
    pub syntax: &'static Syntax,
    pub words: Vec<&'a [u8]>,
    options: Vec<(&'a [u8], &'a [u8])>,
}

impl Syntax {
    pub fn options(&self) -> impl Iterator<Item = &'static str> {
        self.usage.split([' ', '[', ']']).filter(|word| word.starts_with("--") && word.len() > 2)
    }

    pub fn misuse(&self, problem: &str) -> Box<dyn std::error::Error> {
        format!("{problem}; usage: {} {}", self.name, self.usage).trim_end().into()
    }

    pub fn parse<'a>(&'static self, words: &'a [Vec<u8>]) -> Result<Arguments<'a>> {
        let mut arguments = Arguments { syntax: self, words: Vec::new(), options: Vec::new() };
        let mut words = words.iter().map(Vec::as_slice);
        while let Some(word) = words.next() {
            match word {
                b"--" => arguments.words.extend(&mut words),
                _ if self.is_verbatim => {
                    arguments.words.extend([word].into_iter().chain(&mut words))
                }
                [b'-', second, ..] if *second == b'-' || second.is_ascii_alphabetic() => {
                    arguments.options.push(self.parse_option(word, &mut words)?);
                }
                _ => arguments.words.push(word),
            }
        }
        match arguments.words.len() {
            count if self.words.contains(&count) => Ok(arguments),
            count if count < *self.words.start() => Err(self.misuse("too few arguments")),
            _ if self.usage.contains("VALUE") => Err(self.misuse(
                "too many arguments (no byte count is needed, and a value with spaces needs quotes)",
            )),
            _ => Err(self.misuse("too many arguments")),
        }
    }

    fn parse_option<'a>(
        &self,
        word: &'a [u8],
        following: &mut impl Iterator<Item = &'a [u8]>,
    ) -> Result<(&'a [u8], &'a [u8])> {
        let mut parts = word.splitn(2, |&byte| byte == b'=');
        let (name, value) = (parts.next().unwrap_or_default(), parts.next());
        let shown = visible(name);
        let is_declared = |ending: &str| self.usage.contains(&format!("[{shown}{ending}"));
        let value = match value {
            None if is_declared("]") => Ok(&b""[..]),
            Some(_) if is_declared("]") => Err(format!("{shown} takes no value")),
            _ if is_declared(" ") => {
                value.or_else(|| following.next()).ok_or_else(|| format!("{shown} needs a value"))
            }
            _ => Err(format!("unknown option {shown} ({})", self.advice(&shown))),
        };
        Ok((name, value.map_err(|problem| self.misuse(&problem))?))
    }

    fn advice(&self, option: &str) -> String {
        let name = option.trim_start_matches('-');
        let is_for_the_connection = ["h", "host"].contains(&name)
            || CONNECTION_FLAGS
                .iter()
                .any(|flag| !name.is_empty() && [flag.0, flag.1].contains(&name));
        match nearest(option, self.options()) {
            _ if is_for_the_connection => "options for the connection go before the command".into(),
            Some(meant) => format!("did you mean {meant}?"),
            None => "a key or value that starts with a dash goes after --".into(),
        }
    }
}

impl<'a> Arguments<'a> {
    pub fn option(&self, name: &str) -> Option<&'a [u8]> {
        self.options.iter().rfind(|option| option.0 == name.as_bytes()).map(|option| option.1)
    }

    pub fn word(&self, at: usize) -> Option<&'a [u8]> {
        self.words.get(at).copied()
    }

    pub fn has(&self, option: &str) -> bool {
        self.option(option).is_some()
    }

    pub fn wants_json(&self) -> bool {
        self.has("--json")
    }

    /// For ever, without `--ttl`.
    pub fn ttl(&self) -> Result<Expiry> {
        Ok(self.option("--ttl").map(ttl).transpose()?.unwrap_or_default())
    }
}

pub fn number<T: TryFrom<u64>>(word: &[u8]) -> Result<T> {
    Ok(unsigned(word)
        .ok_or_else(|| format!("`{}` is not a whole number in range", visible(word)))?)
}

/// `5M` is refused, as it would be five months where five minutes are likely meant.
pub fn time_with_units(text: &str) -> Option<Duration> {
    humantime::parse_duration(text).ok().filter(|_| !text.contains('M'))
}

/// Seconds, unless it has units.
pub fn time(word: &[u8]) -> Result<Duration> {
    let text = visible(word);
    let seconds = text.parse().ok().and_then(|secs| Duration::try_from_secs_f64(secs).ok());
    Ok(seconds.or_else(|| time_with_units(&text)).ok_or_else(|| {
        format!("`{text}` is not a number of seconds, or a time such as 500ms, 5m, 1h30m or 7d")
    })?)
}

/// A time from now, of which zero is never.
pub fn ttl(word: &[u8]) -> Result<Expiry> {
    time(word).map(|ttl| if ttl.is_zero() { Expiry::Never } else { ttl.into() })
}
