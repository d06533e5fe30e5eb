//! The words of the command line, over those of its files and of variables.

use std::ffi::{OsStr, OsString};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use getopts::Matches;

use super::environment::Environment;
use super::error::FlagError;
use super::file::{self, Meaning};
use super::help::{FLAGS, PROGRAM};
use super::numbers;
use crate::common::text_file;

const VARIABLE: &str = "EBBCACHE_OPTIONS";

pub struct Arguments {
    /// An earlier one overrides a later one.
    sources: Vec<Source>,
    pub log_file: Option<PathBuf>,
    /// What was accepted, but not quite as given.
    pub notices: Vec<String>,
}

/// The command line, a variable, or a line of a file.
pub struct Source {
    matches: Matches,
    /// Goes before a flag's name in a message.
    pub label: String,
    /// Sources of one origin are parts of one command line.
    pub origin: usize,
}

/// memcached's `getopt_long` takes any unambiguous start of a long name, and a value for
/// `--verbose`, which it ignores.
fn spell_out(word: &OsStr) -> OsString {
    let Some(flag) = word.to_str().and_then(|word| word.strip_prefix("--")) else {
        return word.into();
    };
    let (name, value) = flag.split_at(flag.find('=').unwrap_or(flag.len()));
    let is_meant = |long: &&str| long.starts_with(name) && !name.is_empty();
    let shared = FLAGS.iter().filter(|(short, ..)| !short.is_empty());
    match shared.map(|&(_, long, ..)| long).filter(is_meant).collect::<Vec<_>>()[..] {
        ["verbose"] => "--verbose".into(),
        [long] => format!("--{long}{value}").into(),
        _ => word.into(),
    }
}

impl Source {
    fn parse(
        words: impl IntoIterator<Item = impl AsRef<OsStr>>,
        label: String,
        origin: usize,
    ) -> Result<Source, FlagError> {
        let words = words.into_iter().map(|word| spell_out(word.as_ref()));
        let parsed = PROGRAM.options().parse(words);
        let mut matches = parsed.map_err(|error| FlagError::Syntax(format!("{label}{error}")))?;
        // A template leaves an empty word where it had no option to put.
        matches.free.retain(|word| !word.trim().is_empty());
        Ok(Source { matches, label, origin })
    }

    fn in_file(words: Vec<String>, label: String, origin: usize) -> Result<Source, FlagError> {
        let source = Source::parse(words, label, origin)?;
        match ["config", "check", "generate", "h", "V", "i"].iter().find(|name| source.has(name)) {
            Some(name) => {
                Err(FlagError::File(format!("{} is for the command line", source.spell(name))))
            }
            None => Ok(source),
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.matches.opt_present(name)
    }

    /// Charts give `-u memcache` as one word, so a value may begin with a space.
    pub fn values(&self, name: &str) -> Vec<String> {
        self.matches.opt_strs(name).iter().map(|value| value.trim_start().into()).collect()
    }

    pub fn free_words(&self) -> &[String] {
        &self.matches.free
    }

    /// The flag as a message names it.
    pub fn spell(&self, name: &str) -> String {
        format!("{}{}{name}", self.label, if name.len() == 1 { "-" } else { "--" })
    }
}

impl Arguments {
    pub fn parse(
        words: impl IntoIterator<Item = impl AsRef<OsStr>>,
    ) -> Result<Arguments, FlagError> {
        let sources = vec![Source::parse(words, String::new(), 0)?];
        Ok(Arguments { sources, log_file: None, notices: Vec::new() })
    }

    /// Takes the value of `EBBCACHE_OPTIONS`, which is split as a shell would split it.
    pub fn add_defaults(&mut self, options: &[u8]) -> Result<(), FlagError> {
        let problem = |problem: &str| FlagError::Syntax(format!("{VARIABLE}: {problem}"));
        let lines = text_file::lines(options).map_err(|_| problem("it is not UTF-8"))?;
        let text = lines.into_iter().map(|(_, line)| line + "\n").collect::<String>();
        let words = shlex::split(&text).ok_or_else(|| problem("a quote is not closed"))?;
        self.sources.push(Source::parse(words, format!("{VARIABLE}: "), self.next_origin())?);
        Ok(())
    }

    /// Takes what a variable stands for. It is overridden by all that was added before, but its `-l`
    /// and `-v` add to those of the command line.
    pub fn add_variable(&mut self, name: &str, words: Vec<String>) -> Result<(), FlagError> {
        self.sources.push(Source::in_file(words, format!("{name}: "), 0)?);
        Ok(())
    }

    fn next_origin(&self) -> usize {
        self.sources.iter().map(|source| source.origin + 1).max().unwrap_or(0)
    }

    /// Takes the files that the last source names, as it overrides them.
    pub fn add_files(&mut self, environment: &mut Environment) -> Result<(), FlagError> {
        let naming = self.sources.last().filter(|_| environment.has_files);
        let paths = naming.map(|source| source.values("config")).unwrap_or_default();
        let (first_origin, mut sources, mut log_file) = (self.next_origin(), Vec::new(), None);
        for (index, path) in paths.iter().enumerate() {
            // A file's flags make one command line, as on Debian, and its variables another.
            let origin = first_origin + 2 * index;
            for (label, meaning) in file::read(path)? {
                match meaning {
                    Meaning::Flags(words) => sources.push(Source::in_file(words, label, origin)?),
                    Meaning::Assigned(words) => {
                        sources.push(Source::in_file(words, label, origin + 1)?)
                    }
                    Meaning::Variable(name, value) => environment.set(&name, value.into()),
                    Meaning::LogFile(path) => log_file = Some(path),
                    Meaning::ForOthers(name) => self.notices.push(format!(
                        "warning: {label}{name} has no effect here; set it in the environment"
                    )),
                }
            }
        }
        self.sources.extend(sources.into_iter().rev());
        self.log_file = self.log_file.take().or(log_file);
        Ok(())
    }

    /// The parts of one command line, in their order.
    pub fn beside<'a>(&'a self, source: &'a Source) -> impl Iterator<Item = &'a Source> {
        self.sources.iter().rev().filter(|other| other.origin == source.origin)
    }

    pub fn generated(&self) -> Result<Option<String>, FlagError> {
        PROGRAM.generated(&self.sources[0].matches).map_err(FlagError::Syntax)
    }

    pub fn sources(&self) -> &[Source] {
        &self.sources
    }

    fn source_of(&self, name: &str) -> Option<&Source> {
        self.sources.iter().find(|source| source.has(name))
    }

    pub fn has(&self, name: &str) -> bool {
        self.source_of(name).is_some()
    }

    pub fn count(&self, name: &str) -> usize {
        let parts = self.source_of(name).into_iter().flat_map(|source| self.beside(source));
        parts.map(|part| part.matches.opt_count(name)).sum()
    }

    /// As in memcached, the last of a repeated flag counts.
    pub fn text(&self, name: &str) -> Option<String> {
        self.source_of(name)?.values(name).pop()
    }

    pub fn path(&self, name: &str) -> Option<PathBuf> {
        self.text(name).map(PathBuf::from)
    }

    /// `read` returns the value, and the end of the text if it left that out.
    pub fn leading_value<T>(
        &mut self,
        name: &str,
        expected: &str,
        read: impl Fn(&str) -> Option<(T, &str)>,
    ) -> Result<Option<T>, FlagError> {
        let (Some(source), Some(given)) = (self.source_of(name), self.text(name)) else {
            return Ok(None);
        };
        let (flag, text) = (source.spell(name), given.trim_end());
        if text.contains(char::is_whitespace) {
            let problem = format!(
                "expected {expected}, not several words: give each flag as an argument of its own"
            );
            return Err(FlagError::value(&flag, text, problem));
        }
        let unexpected = || FlagError::value(&flag, text, format!("expected {expected}"));
        let (value, rest) = read(text).ok_or_else(unexpected)?;
        if !rest.is_empty() {
            self.notices.push(read_in_part(&flag, text, rest));
        }
        Ok(Some(value))
    }

    pub fn value<T>(
        &mut self,
        name: &str,
        expected: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, FlagError> {
        self.leading_value(name, expected, |text| Some((read(text)?, "")))
    }

    /// For a flag without which the server has no less safety and no less capacity.
    pub fn unless_unreadable<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(&mut Arguments, &str) -> Result<Option<T>, FlagError>,
    ) -> Result<Option<T>, FlagError> {
        // Several words may hold another flag, which would be lost.
        self.value(name, "a value", |_| Some(()))?;
        Ok(read(self, name).unwrap_or_else(|error| {
            self.notices.push(left_out(&error));
            None
        }))
    }

    pub fn number(
        &mut self,
        name: &str,
        range: RangeInclusive<i32>,
    ) -> Result<Option<i32>, FlagError> {
        let expected = format!("a number from {} to {}", range.start(), range.end());
        self.leading_value(name, &expected, |text| {
            let (number, rest) = numbers::integer(text)?;
            Some((i32::try_from(number).ok().filter(|number| range.contains(number))?, rest))
        })
    }

    pub fn size(
        &mut self,
        name: &str,
        usual_unit: usize,
        range: RangeInclusive<usize>,
        expected: &str,
    ) -> Result<Option<usize>, FlagError> {
        self.leading_value(name, expected, |text| {
            numbers::size(text, usual_unit).filter(|(bytes, _)| range.contains(bytes))
        })
    }
}

/// The notice for a value whose end was left out.
pub fn read_in_part(flag: &str, text: &str, rest: &str) -> String {
    let taken = text[..text.len() - rest.len()].escape_debug();
    format!("warning: {flag} {} is read as {taken}, as in memcached", text.escape_debug())
}

/// The notice for a flag whose value cannot be read.
pub fn left_out(error: &FlagError) -> String {
    format!("warning: {error}; starting without it")
}
