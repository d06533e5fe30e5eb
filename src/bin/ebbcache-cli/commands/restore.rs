//! `restore`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal};

use super::dump::format::{Reader, Record};
use super::dump::{file_argument, unix_now};
use super::loader::{Entry, Loader};
use crate::arguments::Arguments;
use crate::context::Context;
use crate::outcome::{Outcome, Result};
use crate::progress;

fn open_dump(context: &Context, arguments: &Arguments) -> Result<Reader<Box<dyn BufRead>>> {
    match file_argument(arguments) {
        Some(path) => Ok(File::open(path)
            .and_then(|file| Reader::start(Box::new(BufReader::new(file)) as Box<dyn BufRead>))
            .map_err(|error| format!("cannot restore {}: {error}", path.display()))?),
        None if context.is_session || io::stdin().is_terminal() => {
            Err("restore reads a dump from a file or a pipe: restore FILE".into())
        }
        None => Ok(Reader::start(Box::new(io::stdin().lock()) as Box<dyn BufRead>)?),
    }
}

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    if !context.names.namespace.is_empty() {
        return Err("a dump holds whole keys, so restore takes no --namespace".into());
    }
    let mut reader = open_dump(context, arguments)?;
    let (mut loader, mut expired) = (Loader::open(context, arguments)?, 0);
    let progress = progress::of_items("restoring", reader.expected_records)?;
    let mut copy = || -> Result<()> {
        while let Some(Record { key, flags, expires, value }) = reader.read()? {
            progress.inc(1);
            if (1..=unix_now()).contains(&expires) {
                expired += 1;
            } else {
                let (whole_key, value) = (&key, &value);
                loader.store(Entry { whole_key, value, flags, exptime: expires, line: None })?;
            }
        }
        Ok(())
    };
    let end = copy();
    progress.finish_and_clear();
    loader.finish(end, |stored| {
        format!("restored {stored} items, and skipped {expired} that had expired")
    })
}
