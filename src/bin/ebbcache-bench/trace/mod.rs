//! Recorded requests, from a file.

mod columns;
mod format;
mod rows;
#[cfg(test)]
mod tests;
mod text;

use std::io::{self, Read, Write};

pub use columns::Columns;
pub use format::Format;

use crate::request::{Operation, Request};

/// A trace is held in memory, and the published ones have terabytes.
const MOST_TEXT_BYTES: u64 = 1 << 30;

pub struct Source {
    /// `-` is standard input.
    pub path: String,
    pub format: Option<Format>,
    pub columns: Option<Columns>,
}

#[derive(Debug, PartialEq)]
pub enum Trace {
    /// 32-bit big-endian keys.
    Binary(Vec<u8>),
    Text {
        columns: Columns,
        requests: Vec<Request>,
        keys: usize,
        /// What the user should know of how it was read.
        note: Option<String>,
    },
}

/// Gives a get of the key with this number, with the sizes and exptime of the command line.
pub type Plain<'a> = &'a dyn Fn(u64) -> Request;

pub fn read(source: &Source, plain: Plain) -> Result<Trace, String> {
    let read = |mut input: Box<dyn Read>| {
        let mut file = Vec::new();
        input.by_ref().take(MOST_TEXT_BYTES).read_to_end(&mut file)?;
        if file.len() as u64 == MOST_TEXT_BYTES {
            if format_of(&file, source) != Ok(Format::Binary) {
                return Err(io::Error::other("it has over 1 GiB of text; take a part with head"));
            }
            input.read_to_end(&mut file)?;
        }
        Ok(file)
    };
    let file = match source.path.as_str() {
        "-" => read(Box::new(io::stdin())),
        path => std::fs::File::open(path).and_then(|file| read(Box::new(file))),
    };
    let trace = file.map_err(|error| error.to_string()).and_then(|file| parse(file, source, plain));
    if let Ok(Trace::Text { note: Some(note), .. }) = &trace {
        _ = writeln!(io::stderr(), "ebbcache-bench: {note}");
    }
    trace.map_err(|cause| format!("cannot read the trace {:?}: {cause}", source.path))
}

fn format_of(file: &[u8], source: &Source) -> Result<Format, String> {
    match (source.format, &source.columns) {
        (Some(Format::Binary), _) => Ok(Format::Binary),
        (None, None) => format::check_unpacked(file).and_then(|()| format::recognize(file)),
        _ => format::check_unpacked(file).map(|()| Format::Text),
    }
}

pub fn parse(file: Vec<u8>, source: &Source, plain: Plain) -> Result<Trace, String> {
    let trace = match format_of(&file, source)? {
        Format::Binary if !file.len().is_multiple_of(4) => {
            return Err("it is neither text nor a series of 32-bit keys".into());
        }
        Format::Binary => Trace::Binary(file),
        Format::Text => {
            let text = ebbcache::internal::decode_text(&file)?;
            drop(file);
            text::parse(&text, source.columns.as_ref(), plain)?
        }
    };
    if trace.len() == 0 { Err("it has no requests".into()) } else { Ok(trace) }
}

impl Trace {
    pub fn len(&self) -> usize {
        match self {
            Trace::Binary(keys) => keys.len() / 4,
            Trace::Text { requests, .. } => requests.len(),
        }
    }

    pub fn has_writes(&self) -> bool {
        let writes = |request: &Request| request.operation != Operation::Get;
        matches!(self, Trace::Text { requests, .. } if requests.iter().any(writes))
    }

    pub fn has_more_than_gets_and_sets(&self) -> bool {
        let is_other = |it: &Request| !matches!(it.operation, Operation::Get | Operation::Set);
        matches!(self, Trace::Text { requests, .. } if requests.iter().any(is_other))
    }

    /// How it was read.
    pub fn describe(&self) -> String {
        match self {
            Trace::Binary(_) => format!("{} requests, as 32-bit keys", self.len()),
            Trace::Text { columns, keys, .. } => {
                format!("{} requests for {keys} keys, in the columns {columns}", self.len())
            }
        }
    }
}
