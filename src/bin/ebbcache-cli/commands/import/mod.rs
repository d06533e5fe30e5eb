//! `import`.

mod csv;
mod fields;
mod json;
mod lines;

use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read};
use std::time::Duration;

use ebbcache::client::{Error, Expiry};
use ebbcache::internal::PART_BYTES;
use indicatif::ProgressBar;

use super::dump::{file_argument, unix_now};
use super::loader::{Entry, Loader};
use crate::arguments::Arguments;
use crate::context::Context;
use crate::input::Text;
use crate::outcome::{Outcome, Result};
use crate::progress;
use crate::screen::complain;
use fields::{Fields, Row};
use lines::Lines;

/// A server takes a larger exptime for a Unix time.
const LONGEST_RELATIVE_SECS: u64 = 30 * 24 * 60 * 60;

fn open(context: &Context, arguments: &Arguments) -> Result<(Box<dyn Read>, Option<u64>)> {
    match file_argument(arguments) {
        Some(path) => {
            let file = File::open(path)
                .map_err(|error| format!("cannot import {}: {error}", path.display()))?;
            let size = Some(file.metadata()?).filter(|it| it.is_file()).map(|it| it.len());
            Ok((Box::new(file), size))
        }
        None if context.is_session || io::stdin().is_terminal() => {
            Err("import reads JSON lines or CSV from a file or a pipe: import FILE".into())
        }
        None => Ok((Box::new(io::stdin()), None)),
    }
}

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let (input, size) = open(context, arguments)?;
    let loader = Loader::open(context, arguments)?;
    let progress = progress::of_bytes("importing", size)?;
    let mut import = Import { context, loader, progress: &progress, misses: 0 };
    let end = import.read(BufReader::with_capacity(1 << 16, progress.wrap_read(input)));
    progress.finish_and_clear();
    import.loader.finish(end, |stored| match import.misses {
        0 => format!("imported {stored} items"),
        misses => format!("imported {stored} items, and skipped {misses} whose value is null"),
    })
}

struct Import<'a> {
    context: &'a Context,
    loader: Loader<'a>,
    progress: &'a ProgressBar,
    misses: u64,
}

impl Import<'_> {
    fn read(&mut self, input: BufReader<impl Read + 'static>) -> Result<()> {
        let text = Text::new(input).map_err(|cause| format!("cannot read the input: {cause}"))?;
        let (mut lines, progress) = (Lines::new(text), self.progress);
        let warn = |warning: &str| progress.suspend(|| complain(&format!("warning: {warning}")));
        let store = |line, fields: Fields| self.store(line, fields);
        if !lines.next_row()? {
            Ok(())
        } else if lines.row().trim_start().starts_with(['{', '[']) {
            json::read(&mut lines, warn, store)
        } else {
            csv::read(&mut lines, warn, store)
        }
    }

    fn store(&mut self, line: u64, fields: Fields) -> Result<()> {
        let row =
            fields.check(&self.context.names).map_err(|cause| format!("line {line}: {cause}"));
        let Some(row) = row? else {
            self.misses += 1;
            return Ok(());
        };
        if self.context.splits_values && row.value.len() > PART_BYTES {
            return self.store_in_parts(line, &row);
        }
        let exptime = match row.ttl_secs {
            secs @ ..=LONGEST_RELATIVE_SECS => secs,
            secs => unix_now().saturating_add(secs),
        };
        let Row { key, value, flags, .. } = row;
        let names = &self.context.names;
        let whole_key = &if names.namespace.is_empty() { key } else { names.whole(&key) };
        self.loader.store(Entry { whole_key, value: &value, flags, exptime, line: Some(line) })
    }

    fn store_in_parts(&mut self, line: u64, row: &Row) -> Result<()> {
        // An earlier row may have the same key.
        self.loader.settle()?;
        let expiry = match row.ttl_secs {
            0 => Expiry::Never,
            secs => Duration::from_secs(secs).into(),
        };
        let client = self.context.client.expiring(expiry).with_flags(row.flags);
        let stored = match self.loader.only_adds {
            true => client.add(&row.key, &row.value[..]),
            false => client.set(&row.key, &row.value[..]).map(|()| true),
        };
        let totals = &mut self.loader.totals;
        match stored {
            Ok(true) => totals.stored += 1,
            Ok(false) => totals.present += 1,
            Err(error @ (Error::Unavailable { .. } | Error::Uncertain { .. })) => {
                return Err(error.into());
            }
            Err(refusal) => totals.note_refusal(Some(line), refusal.to_string()),
        }
        Ok(())
    }
}
