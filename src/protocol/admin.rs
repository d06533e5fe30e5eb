//! The commands that concern the server or many keys.

use percent_encoding::percent_decode;

use super::error::Error;
use super::watch::Kinds;
use super::words::{self, Words, unsigned};
use crate::limits::MAX_KEY_BYTES;

/// memcached has 64 classes, but PHP asks for the first 200.
const MAX_CLASS_ID: usize = 255;

pub const HELP: &str = "\
get|gets KEY...
gat|gats EXPTIME KEY...
delete KEY [noreply]
incr|decr KEY AMOUNT [noreply]
touch KEY EXPTIME [noreply]
keys [PREFIX]
delete_prefix PREFIX [noreply]
flush_all [DELAY] [noreply]
mg|md|ma|me KEY [FLAG...]
ms KEY BYTES [FLAG...], then the value
mn
stats [settings|items|slabs|sizes|conns|latency|hotkeys|reset]
stats prefixes [PREFIX]
stats cachedump CLASS LIMIT
stats detail on|off|dump
lru_crawler metadump|mgdump all|CLASS,...
watch [fetchers|mutations|deletions|evictions|connevents]...
cache_memlimit MEGABYTES
verbosity LEVEL
refresh_certs
shutdown [graceful]
version
help
quit";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Admin<'a> {
    Noop,
    Version,
    Help,
    Stats(StatsGroup<'a>),
    Watch(Kinds),
    /// `classes` has the bit of each class id to list.
    List {
        listing: Listing,
        prefix: &'a [u8],
        classes: u64,
        limit: u32,
    },
    DeletePrefix(&'a [u8]),
    Flush {
        delay: i64,
    },
    Verbosity(u32),
    MemoryLimit {
        megabytes: u32,
    },
    Shutdown {
        is_valid: bool,
    },
    RefreshCerts,
    /// Tunes a part of memcached that has no counterpart here.
    Tuning,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    Keys,
    Cachedump,
    Metadump,
    Mgdump,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatsGroup<'a> {
    General,
    Settings,
    Items,
    Slabs,
    Extstore,
    Sizes,
    Connections,
    Latency,
    HotKeys,
    /// Of the keys that start with this, which is percent-encoded.
    Prefixes(&'a [u8]),
    Reset,
    DetailOn,
    DetailOff,
    DetailDump,
}

impl<'a> StatsGroup<'a> {
    /// From the words after `stats`.
    pub fn parse(mut words: Words<'a>) -> Result<StatsGroup<'a>, Error> {
        let mut next = || words.next().unwrap_or_default().to_ascii_lowercase();
        Ok(match &next()[..] {
            b"" => StatsGroup::General,
            b"settings" => StatsGroup::Settings,
            b"items" => StatsGroup::Items,
            b"slabs" => StatsGroup::Slabs,
            b"extstore" => StatsGroup::Extstore,
            b"sizes" => StatsGroup::Sizes,
            b"conns" => StatsGroup::Connections,
            b"latency" => StatsGroup::Latency,
            b"hotkeys" => StatsGroup::HotKeys,
            b"prefixes" => match (words.next().unwrap_or_default(), words.next()) {
                (prefix, None) if percent_decode(prefix).count() <= MAX_KEY_BYTES => {
                    StatsGroup::Prefixes(prefix)
                }
                _ => return Err(Error::BadFormat),
            },
            b"reset" => StatsGroup::Reset,
            b"detail" => match &next()[..] {
                b"on" => StatsGroup::DetailOn,
                b"off" => StatsGroup::DetailOff,
                b"dump" => StatsGroup::DetailDump,
                _ => return Err(Error::DetailUsage),
            },
            _ => return Err(Error::UnknownCommand),
        })
    }
}

impl Admin<'_> {
    pub fn only_reads(&self) -> bool {
        use StatsGroup::{DetailOff, DetailOn, Reset};
        match self {
            Admin::Stats(group) => !matches!(group, Reset | DetailOn | DetailOff),
            _ => matches!(self, Admin::Noop | Admin::Version | Admin::Help | Admin::List { .. }),
        }
    }
}

/// The command and whether it wants no reply, or none if `word`, in lower case, is no such command.
pub(super) fn parse<'a>(word: &[u8], words: Words<'a>) -> Option<(Result<Admin<'a>, Error>, bool)> {
    let noreply = match word {
        b"mn" | b"version" | b"help" | b"stats" | b"keys" | b"watch" => false,
        b"delete_prefix" => words.ends_in_noreply() && words.count() > 1,
        _ => words.ends_in_noreply(),
    };
    let mut rest = words;
    let first = rest.next().filter(|_| !noreply || rest.clone().next().is_some());
    let has_more = rest.count() > usize::from(noreply);
    let prefix =
        first.filter(|prefix| prefix.len() <= MAX_KEY_BYTES && !has_more).ok_or(Error::BadFormat);
    let list = |listing, prefix, classes| Admin::List { listing, prefix, classes, limit: 0 };
    let is = |name: &str| first.is_some_and(|first| first.eq_ignore_ascii_case(name.as_bytes()));
    let command = match word {
        b"mn" => Ok(Admin::Noop),
        b"version" => Ok(Admin::Version),
        b"help" => Ok(Admin::Help),
        b"stats" if is("cachedump") => cachedump(rest),
        b"stats" => StatsGroup::parse(words).map(Admin::Stats),
        b"watch" => Kinds::parse(words).map(Admin::Watch).ok_or(Error::UnknownCommand),
        b"keys" if first.is_none() => Ok(list(Listing::Keys, b"", u64::MAX)),
        b"keys" => prefix.map(|prefix| list(Listing::Keys, prefix, u64::MAX)),
        b"delete_prefix" => prefix.map(Admin::DeletePrefix),
        b"flush_all" => first
            .map_or(Some(0), words::exptime)
            .map(|delay| Admin::Flush { delay })
            .ok_or(Error::BadExptime),
        b"verbosity" => first.and_then(unsigned).map(Admin::Verbosity).ok_or(Error::BadFormat),
        b"cache_memlimit" => first
            .and_then(unsigned)
            .map(|megabytes| Admin::MemoryLimit { megabytes })
            .ok_or(Error::UnknownCommand),
        b"shutdown" => {
            Ok(Admin::Shutdown { is_valid: first.is_none() || (is("graceful") && !has_more) })
        }
        b"refresh_certs" => Ok(Admin::RefreshCerts),
        b"lru_crawler" if is("metadump") => {
            class_set(rest).map(|set| list(Listing::Metadump, b"", set))
        }
        b"lru_crawler" if is("mgdump") => {
            class_set(rest).map(|set| list(Listing::Mgdump, b"", set))
        }
        b"lru_crawler"
            if ["crawl", "enable", "disable", "sleep", "tocrawl"].into_iter().any(is) =>
        {
            Ok(Admin::Tuning)
        }
        b"slabs" if is("automove") => Ok(Admin::Tuning),
        b"lru" if ["tune", "mode", "temp_ttl"].into_iter().any(is) => Ok(Admin::Tuning),
        _ => return None,
    };
    Some((command, noreply))
}

fn cachedump<'a>(mut words: Words) -> Result<Admin<'a>, Error> {
    let (id, limit) = words.next().zip(words.next()).ok_or(Error::BadLine)?;
    let (id, limit) = unsigned::<u32>(id).zip(unsigned(limit)).ok_or(Error::BadFormat)?;
    if id as usize > MAX_CLASS_ID {
        return Err(Error::BadSlabId);
    }
    let classes = 1u64.checked_shl(id).unwrap_or(0);
    Ok(Admin::List { listing: Listing::Cachedump, prefix: b"", classes, limit })
}

fn class_set(mut words: Words) -> Result<u64, Error> {
    match (words.next(), words.next()) {
        (Some(b"all" | b"hash"), None) => Ok(u64::MAX),
        (Some(ids), None) => ids.split(|&byte| byte == b',').try_fold(0, |set, id| {
            let id = unsigned::<u32>(id).filter(|id| (1..u64::BITS).contains(id));
            Ok(set | 1 << id.ok_or(Error::BadClass)?)
        }),
        _ => Err(Error::UnknownCommand),
    }
}
