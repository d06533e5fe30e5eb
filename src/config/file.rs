//! The file of `--config`: Debian's `memcached.conf`, Red Hat's `sysconfig/memcached`, or a mix.

use std::io;
use std::path::PathBuf;

use super::environment::Environment;
use super::error::FlagError;
use crate::common::{small_file, text_file};

/// The variables of Red Hat's unit, beside `OPTIONS`.
const FLAG_VARIABLES: [(&str, &str); 4] =
    [("PORT", "-p"), ("USER", "-u"), ("MAXCONN", "-c"), ("CACHESIZE", "-m")];
/// How the variables of libraries begin, which a file that systemd has read may hold.
const OTHERS_VARIABLES: [&str; 9] =
    ["GLIBC_", "LANG", "LC_", "LD_", "MALLOC_", "OPENSSL_", "RUST_", "SSL_", "TZ"];

/// What a line says.
pub enum Meaning {
    Flags(Vec<String>),
    /// The flags that a variable stands for.
    Assigned(Vec<String>),
    /// One of [`Environment::VARIABLES`], and its value.
    Variable(String, String),
    LogFile(PathBuf),
    /// A variable that is none of the server's.
    ForOthers(String),
}

/// Each line that counts, with the label that a message about it begins with.
pub fn read(name: &str) -> Result<Vec<(String, Meaning)>, FlagError> {
    let (path, may_be_missing) = name.strip_prefix('-').map_or((name, false), |path| (path, true));
    let shown = path.replace(char::is_control, "?");
    match small_file::read(path, small_file::MAX_TEXT_BYTES) {
        Err(error) if may_be_missing && error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) => Err(format!("cannot read --config {shown}: {error}")),
        Ok(bytes) => parse(&bytes, &shown),
    }
    .map_err(FlagError::File)
}

fn parse(bytes: &[u8], path: &str) -> Result<Vec<(String, Meaning)>, String> {
    // A comment may be in any code page.
    let is_utf16 = matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    let mended = String::from_utf8_lossy(bytes);
    let lines = text_file::lines(if is_utf16 { bytes } else { mended.as_bytes() });
    let lines = lines.map_err(|problem| format!("{path}: {problem}"))?;
    let mut lines = lines.into_iter().filter(|(_, line)| !line.starts_with(';'));
    let mut said: Vec<(Option<String>, (String, Meaning))> = Vec::new();
    while let Some((number, line)) = lines.next() {
        let label = format!("{path}, line {number}: ");
        let meaning = match assignment(&line) {
            Some((name, start)) => {
                // As in a shell, the whole of an earlier value goes.
                said.retain(|(earlier, _)| earlier.as_deref() != Some(name));
                let further = lines.by_ref().map(|(_, line)| line);
                value(start, further).and_then(|value| variable(name, value))
            }
            None => directive(&line),
        };
        let meaning = meaning.map_err(|problem| format!("{label}{problem}"))?;
        said.push((assignment(&line).map(|(name, _)| name.into()), (label, meaning)));
    }
    Ok(said.into_iter().map(|(_, line)| line).collect())
}

fn assignment(line: &str) -> Option<(&str, &str)> {
    let (name, value) = line.strip_prefix("export ").unwrap_or(line).split_once('=')?;
    let name = name.trim();
    let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    (is_name && !name.is_empty()).then_some((name, value.trim_start()))
}

fn words(text: &str) -> Result<Vec<String>, String> {
    let words = shlex::split(text).ok_or("a quote is not closed")?;
    match words.iter().any(|word| word.contains(char::REPLACEMENT_CHARACTER)) {
        true => Err("it is not UTF-8; save the file as UTF-8".into()),
        false => Ok(words),
    }
}

/// A value goes on after a backslash, and until its quote is closed. Without a quote at its start,
/// it is the rest of the line, as for systemd.
fn value(start: &str, mut further: impl Iterator<Item = String>) -> Result<String, String> {
    let (mut text, is_quoted) = (start.to_owned(), start.starts_with(['"', '\'']));
    while (text.ends_with('\\') || (is_quoted && shlex::split(&text).is_none()))
        && let Some(line) = further.next()
    {
        // Lines come trimmed, and only a list goes on without a space.
        text.truncate(text.strip_suffix('\\').unwrap_or(&text).len());
        text += if text.ends_with(',') { "" } else { " " };
        text += &line;
    }
    if is_quoted { Ok(words(&text)?.join(" ")) } else { Ok(text) }
}

fn variable(name: &str, value: String) -> Result<Meaning, String> {
    if let Some((_, flag)) = FLAG_VARIABLES.iter().find(|(known, _)| *known == name) {
        let value = words(&value)?.join(" ");
        let words = if value.is_empty() { Vec::new() } else { vec![flag.to_string(), value] };
        Ok(Meaning::Assigned(words))
    } else if name == "OPTIONS" {
        words(&value).map(Meaning::Assigned)
    } else if Environment::VARIABLES.contains(&name) {
        Ok(Meaning::Variable(name.into(), value))
    } else if OTHERS_VARIABLES.iter().any(|start| name.starts_with(start)) {
        Ok(Meaning::ForOthers(name.into()))
    } else {
        Err(format!("unknown variable {name}; expected OPTIONS, PORT, USER, MAXCONN or CACHESIZE"))
    }
}

/// A line of Debian's file, in which a comment may begin anywhere outside quotes.
fn directive(line: &str) -> Result<Meaning, String> {
    let mut uncommented = line.match_indices('#').map(|(at, _)| &line[..at]);
    let words = words(uncommented.find(|text| shlex::split(text).is_some()).unwrap_or(line))?;
    match &words[..] {
        // Debian's file has it, and Debian's scripts leave it out.
        [only] if only == "-d" => Ok(Meaning::Flags(Vec::new())),
        [first, ..] if first.starts_with('-') => Ok(Meaning::Flags(words)),
        [first, path] if first == "logfile" => Ok(Meaning::LogFile(path.into())),
        _ => Err(format!(
            "expected a flag such as -m 64, logfile FILE or NAME=VALUE, not {:?}",
            line.chars().take(60).collect::<String>()
        )),
    }
}
