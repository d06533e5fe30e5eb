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

use ebbcache::internal::{Response, Words, unsigned};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use nix::sys::stat::fstat;

use crate::arguments::Arguments;
use crate::context::Context;
use crate::link::{Link, give_back, meta_flag, meta_key, meta_line};
use crate::listing::{Listed, crawl};
use crate::outcome::{Outcome, Result};
use crate::screen::remark;
use format::{Record, Writer};

const BATCH_ITEMS: usize = 256;
const MAX_META_KEY_BYTES: usize = 250;

pub fn unix_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// It shows only where stderr is a terminal.
pub fn progress_bar(label: &'static str, items: u64) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {human_pos}/{human_len} items")?;
    Ok(ProgressBar::new(items).with_style(style).with_prefix(label))
}

/// None for stdin or stdout.
pub fn file_argument<'a>(arguments: &Arguments<'a>) -> Option<&'a Path> {
    arguments.word(0).filter(|word| *word != b"-").map(|word| Path::new(OsStr::from_bytes(word)))
}

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let progress = progress_bar("dumping", 0)?;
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
            // At a pipe's other end is most likely `restore`, which draws a bar of its own.
            if fstat(io::stdout()).is_ok_and(|stat| stat.st_mode & libc::S_IFMT == libc::S_IFIFO) {
                progress.set_draw_target(ProgressDrawTarget::hidden());
            }
            write_dump(context, io::stdout(), &progress)
        }
    };
    progress.finish_and_clear();
    let Counts { dumped, unreachable } = counts?;
    if !progress.is_hidden() {
        remark(&format!("dumped {dumped} items"));
    }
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
}

fn write_dump(context: &Context, out: impl Write, progress: &ProgressBar) -> Result<Counts> {
    // All keys first, as memcached's crawler can hold up the reads of the keys that it lists.
    let mut listings = Vec::new();
    for mut link in context.links()? {
        let mut listing = Vec::new();
        crawl(&mut link, &context.names.namespace, |listed| {
            listing.push(listed);
            Ok(())
        })?;
        listings.push(listing);
    }
    drop_strays(&mut listings, context);
    let expected = listings.iter().map(Vec::len).sum::<usize>() as u64;
    progress.set_length(expected);
    let mut writer = Writer::start(BufWriter::with_capacity(1 << 16, out), expected)?;
    let mut unreachable = 0;
    for (node, mut listing) in context.nodes.iter().zip(listings) {
        unreachable += listing
            .extract_if(.., |listed| meta_key(&listed.key).0.len() > MAX_META_KEY_BYTES)
            .count();
        let mut link = Link::open(node)?;
        for batch in listing.chunks(BATCH_ITEMS) {
            dump_batch(&mut link, batch, &mut writer)?;
            progress.inc(batch.len() as u64);
        }
    }
    Ok(Counts { dumped: writer.finish()?, unreachable })
}

/// After a change of servers, a key may have an old copy on one where it no longer belongs.
fn drop_strays(listings: &mut [Vec<Listed>], context: &Context) {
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
    let requests = batch.iter().flat_map(|listed| meta_line("mg", &listed.key, " v f t c u"));
    link.send(&requests.collect::<Vec<_>>())?;
    let mut give_backs = Vec::new();
    for listed in batch {
        let record = link.receive(|response| {
            let Response::MetaValue { flags, data } = response else {
                return matches!(response, Response::Line([b'E', b'N', ..])).then_some(None);
            };
            give_backs.extend(give_back(&listed.key, flags));
            // Restored, a stale item or the stand-in for one being computed would pass as good.
            let has = |letter| meta_flag(flags, letter).is_some();
            let is_unfit = has(b'X') || (has(b'Z') && data.is_empty());
            if is_unfit { Some(None) } else { to_record(listed, flags, data).map(Some) }
        })?;
        record.iter().try_for_each(|record| writer.write(record))?;
    }
    link.run_all(&give_backs)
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
