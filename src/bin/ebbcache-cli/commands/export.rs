//! `export`.

use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};

use ebbcache::client::Item;
use ebbcache::internal::{HEAD_FLAG, is_plain, unsigned};
use indicatif::{ProgressBar, ProgressDrawTarget};
use tempfile::SpooledTempFile;

use super::dump::{is_unfit, report_unreachable};
use super::keys::check_for_pattern;
use crate::arguments::Arguments;
use crate::context::Context;
use crate::json_lines::{self, Found};
use crate::link::{Link, fits_a_meta_command, meta_flag, meta_ttl};
use crate::listing::stream_keys;
use crate::names::Prefix;
use crate::outcome::{Outcome, Result};
use crate::progress;
use crate::screen::remark;
use crate::strays::Strays;

const BATCH_ITEMS: usize = 256;
/// A longer list of keys goes to a temporary file.
const LISTING_MEMORY_BYTES: usize = 1 << 20;

/// Whole keys, each after its length in one byte.
struct Listing {
    keys: BufReader<SpooledTempFile>,
    count: u64,
}

impl Listing {
    /// All keys come first: memcached's crawler drops a slow reader, and an `import` further down
    /// the pipe must not feed the list.
    fn take(context: &Context, link: &mut Link, prefix: &Prefix) -> Result<Listing> {
        let (mut keys, mut count) = (BufWriter::new(SpooledTempFile::new(LISTING_MEMORY_BYTES)), 0);
        let no_room = |error| format!("cannot keep the list of keys in $TMPDIR: {error}");
        stream_keys(link, prefix.common(), |key| {
            // A key that is only the namespace has no name.
            if prefix.matches(&context.names, &key) && key != context.names.namespace {
                count += 1;
                keys.write_all(&[&[u8::try_from(key.len())?], &key[..]].concat())
                    .map_err(no_room)?;
            }
            Ok(())
        })?;
        let mut keys = keys.into_inner().map_err(|error| no_room(error.into_error()))?;
        keys.rewind()?;
        Ok(Listing { keys: BufReader::new(keys), count })
    }

    fn next_batch(&mut self) -> Result<Vec<Vec<u8>>> {
        let mut batch = Vec::new();
        while let Some(&len) = self.keys.fill_buf()?.first().filter(|_| batch.len() < BATCH_ITEMS) {
            let mut key = vec![0; len.into()];
            self.keys.consume(1);
            self.keys.read_exact(&mut key)?;
            batch.push(key);
        }
        Ok(batch)
    }
}

struct Export<'a> {
    context: &'a mut Context,
    links: Vec<Link>,
    strays: Strays,
    exported: u64,
    unreachable: usize,
}

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let prefix = context.names.prefix(arguments.word(0).unwrap_or_default())?;
    let take = |mut link| Listing::take(context, &mut link, &prefix);
    let listings = context.links()?.into_iter().map(take).collect::<Result<Vec<_>>>()?;
    let listed = listings.iter().map(|listing| listing.count).sum();
    if listed == 0 {
        return check_for_pattern(arguments).map(|()| Outcome::Done("no keys"));
    }
    let progress = progress::of_items("exporting", listed)?;
    progress::hide_if_piped(&progress);
    if context.screen.is_terminal {
        progress.set_draw_target(ProgressDrawTarget::hidden());
    }
    let (links, strays) = (context.links()?, Strays::default());
    let mut export = Export { context, links, strays, exported: 0, unreachable: 0 };
    let ended = export.write_all(listings, &progress);
    progress.finish_and_clear();
    ended?;
    if !progress.is_hidden() {
        remark(&format!("exported {} items", export.exported));
    }
    export.strays.warn(export.context);
    report_unreachable(export.unreachable)
}

impl Export<'_> {
    fn write_all(&mut self, listings: Vec<Listing>, progress: &ProgressBar) -> Result<()> {
        for (server, mut listing) in listings.into_iter().enumerate() {
            while let mut keys = listing.next_batch()?
                && !keys.is_empty()
            {
                progress.inc(keys.len() as u64);
                self.unreachable += keys.extract_if(.., |key| !fits_a_meta_command(key)).count();
                self.drop_old_copies(server, &mut keys)?;
                self.write_batch(server, &keys)?;
            }
        }
        Ok(())
    }

    /// After a change of servers, a key may be both at its home and where it used to belong.
    fn drop_old_copies(&mut self, server: usize, keys: &mut Vec<Vec<u8>>) -> Result<()> {
        let mut by_home = vec![Vec::new(); self.links.len()];
        for key in keys.extract_if(.., |key| self.strays.note(self.context, key, server)) {
            by_home[self.context.home_of(&key)].push(key);
        }
        for (link, strays) in self.links.iter_mut().zip(by_home) {
            let mut is_at_home = vec![false; strays.len()];
            link.peek_each(&strays, "", |at, _, _| {
                is_at_home[at] = true;
                Ok(())
            })?;
            keys.extend(strays.into_iter().zip(is_at_home).filter(|it| !it.1).map(|it| it.0));
        }
        Ok(())
    }

    fn write_batch(&mut self, server: usize, keys: &[Vec<u8>]) -> Result<()> {
        let Context { client, names, screen, .. } = &mut *self.context;
        self.links[server].peek_each(keys, "v f t", |at, words, data| {
            if is_unfit(words, data) {
                return Ok(());
            }
            let flags = meta_flag(words, b'f').and_then(unsigned).unwrap_or(0);
            let (key, ttl) = (&keys[at][names.namespace.len()..], meta_ttl(words));
            let joined: Item;
            let found = if flags & HEAD_FLAG != 0 && is_plain(key) {
                // It may be the head of a split value, which the library can join.
                let Some(item) = client.get_item(key)? else { return Ok(()) };
                joined = item;
                Found { key, value: &joined.value, flags: joined.flags, ttl }
            } else {
                Found { key, value: data, flags, ttl }
            };
            self.exported += 1;
            Ok(writeln!(screen.out, "{}", json_lines::hit(names, found))?)
        })
    }
}
