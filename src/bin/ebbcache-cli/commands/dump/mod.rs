//! `dump`.

pub mod format;

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::SystemTime;

use ebbcache::internal::{Words, unsigned};
use indicatif::ProgressBar;

use crate::arguments::Arguments;
use crate::context::Context;
use crate::link::{INCOMPLETE_REPLY, Link, fits_a_meta_command, meta_flag};
use crate::listing::{Listed, crawl};
use crate::outcome::{Outcome, Result};
use crate::progress;
use crate::screen::remark;
use crate::strays::Strays;
use format::{Record, Writer};

const BATCH_ITEMS: usize = 256;

pub fn unix_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// None for stdin or stdout.
pub fn file_argument<'a>(arguments: &Arguments<'a>) -> Option<&'a Path> {
    arguments.word(0).filter(|word| *word != b"-").map(|word| Path::new(OsStr::from_bytes(word)))
}

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let progress = progress::of_items("dumping", 0)?;
    let counts = match file_argument(arguments) {
        Some(path) => {
            replace_file(path, |file| write_dump(context, file, &progress)).map_err(|error| {
                match error.downcast::<io::Error>() {
                    Ok(error) => format!("cannot write {}: {error}", path.display()).into(),
                    Err(error) => error,
                }
            })
        }
        None if context.is_session || context.screen.is_terminal => {
            Err("a dump is binary, so send it to a file or a pipe: dump FILE".into())
        }
        None => {
            progress::hide_if_piped(&progress);
            write_dump(context, io::stdout(), &progress)
        }
    };
    progress.finish_and_clear();
    let Counts { dumped, unreachable, strays } = counts?;
    if !progress.is_hidden() {
        remark(&format!("dumped {dumped} items"));
    }
    strays.warn(context);
    report_unreachable(unreachable)
}

pub fn report_unreachable(unreachable: usize) -> Result<Outcome> {
    match unreachable {
        0 => Ok(Outcome::Shown),
        _ => Err(format!(
            "{unreachable} items were left out: their binary keys are too long for a text command"
        )
        .into()),
    }
}

/// An earlier dump stays until this one is whole. A new file is for its owner alone, as caches hold
/// sessions.
fn replace_file<T>(path: &Path, write: impl FnOnce(&File) -> Result<T>) -> Result<T> {
    let earlier = fs::metadata(path).ok();
    if earlier.as_ref().is_some_and(|earlier| !earlier.is_file()) {
        return write(&File::create(path)?);
    }
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let mut partial = path.clone().into_os_string();
    partial.push(format!(".{}.partial", std::process::id()));
    let file = File::options().write(true).create_new(true).mode(0o600).open(&partial)?;
    let written = write(&file).and_then(|result| {
        earlier.map_or(Ok(()), |earlier| file.set_permissions(earlier.permissions()))?;
        file.sync_all()?;
        fs::rename(&partial, &path)?;
        Ok(result)
    });
    written.inspect_err(|_| drop(fs::remove_file(&partial)))
}

struct Counts {
    dumped: u64,
    unreachable: usize,
    strays: Strays,
}

fn write_dump(context: &Context, out: impl Write, progress: &ProgressBar) -> Result<Counts> {
    // All keys first, as memcached's crawler can hold up the reads of the keys that it lists.
    let (mut listings, mut strays) = (Vec::new(), Strays::default());
    for (server, mut link) in context.links()?.into_iter().enumerate() {
        let mut listing = Vec::new();
        crawl(&mut link, &context.names.namespace, |listed| {
            strays.note(context, &listed.key, server);
            listing.push(listed);
            Ok(())
        })?;
        listings.push(listing);
    }
    drop_old_copies(&mut listings, context);
    let expected = listings.iter().map(Vec::len).sum::<usize>() as u64;
    progress.set_length(expected);
    let mut writer = Writer::start(BufWriter::with_capacity(1 << 16, out), expected)?;
    let mut unreachable = 0;
    for (node, mut listing) in context.nodes.iter().zip(listings) {
        unreachable += listing.extract_if(.., |listed| !fits_a_meta_command(&listed.key)).count();
        let mut link = Link::open(node)?;
        for batch in listing.chunks(BATCH_ITEMS) {
            dump_batch(&mut link, batch, &mut writer)?;
            progress.inc(batch.len() as u64);
        }
    }
    Ok(Counts { dumped: writer.finish()?, unreachable, strays })
}

/// After a change of servers, a key may have an old copy on one where it no longer belongs.
fn drop_old_copies(listings: &mut [Vec<Listed>], context: &Context) {
    if listings.len() == 1 {
        return;
    }
    let all = listings
        .iter()
        .enumerate()
        .flat_map(|(server, listing)| listing.iter().map(move |listed| (server, &listed.key)));
    let at_home: HashSet<Vec<u8>> = all
        .filter(|(server, key)| context.home_of(key) == *server)
        .map(|(_, key)| key.clone())
        .collect();
    for (server, listing) in listings.iter_mut().enumerate() {
        listing.retain(|listed| {
            context.home_of(&listed.key) == server || !at_home.contains(&listed.key)
        });
    }
}

fn dump_batch(link: &mut Link, batch: &[Listed], writer: &mut Writer<impl Write>) -> Result<()> {
    let keys = Vec::from_iter(batch.iter().map(|listed| &listed.key));
    link.peek_each(&keys, "v f t", |at, flags, data| {
        if !is_unfit(flags, data) {
            writer.write(&to_record(&batch[at], flags, data).ok_or(INCOMPLETE_REPLY)?)?;
        }
        Ok(())
    })
}

/// In a copy, a stale item or the stand-in for one being computed would pass as good.
pub fn is_unfit(flags: Words, data: &[u8]) -> bool {
    let has = |letter| meta_flag(flags, letter).is_some();
    has(b'X') || (has(b'Z') && data.is_empty())
}

fn to_record(listed: &Listed, flags: Words, data: &[u8]) -> Option<Record> {
    let expires = match meta_flag(flags, b't')? {
        b"-1" => 0,
        // The listed time is exact, unless the item has changed since or the server's clock is off.
        left => Some(unix_now() + unsigned::<u64>(left)?)
            .filter(|at| at.abs_diff(listed.expires) > 2)
            .unwrap_or(listed.expires),
    };
    Some(Record {
        key: listed.key.clone(),
        flags: unsigned(meta_flag(flags, b'f')?)?,
        expires,
        value: data.into(),
    })
}
