//! `--reserve PREFIX=SIZE`.

use super::arguments::Arguments;
use super::error::FlagError;
use super::numbers;
use crate::limits::{MAX_KEY_BYTES, MAX_RESERVES, MIB};
use crate::store::{Reserve, ReserveSize};

/// One command line overrides another, one prefix at a time.
pub fn read(given: &Arguments, memory_bytes: usize) -> Result<Vec<Reserve>, FlagError> {
    let mut named = Vec::new();
    for source in given.sources().iter().rev() {
        for text in source.values("reserve") {
            let flag = source.spell("reserve");
            let reserve = parse(&text).map_err(|cause| FlagError::value(&flag, &text, cause))?;
            let is_same = |(other, ..): &(Reserve, _, _, _)| other.prefix == reserve.prefix;
            if named.iter().any(|other| is_same(other) && other.1 == source.origin) {
                return Err(FlagError::value(&flag, &text, "this prefix has a reserve already"));
            }
            named.retain(|other| !is_same(other));
            named.push((reserve, source.origin, flag, text));
        }
    }
    let (mut total_bytes, most_bytes) = (0usize, memory_bytes / 4 * 3);
    for (index, (reserve, _, flag, text)) in named.iter().enumerate() {
        total_bytes = total_bytes.saturating_add(reserve.size.bytes(memory_bytes));
        let cause = if index == MAX_RESERVES {
            format!("there can be at most {MAX_RESERVES} reserves")
        } else if total_bytes > most_bytes {
            let [total, most] = [total_bytes, most_bytes].map(numbers::megabytes);
            format!("the reserves come to {total} MB, and three quarters of -m are {most} MB")
        } else {
            continue;
        };
        return Err(FlagError::value(flag, text, cause));
    }
    Ok(named.into_iter().map(|(reserve, ..)| reserve).collect())
}

fn parse(text: &str) -> Result<Reserve, String> {
    let (prefix, size) =
        text.trim_end().rsplit_once('=').ok_or("expected PREFIX=SIZE, such as session:=25%")?;
    if prefix.is_empty() {
        return Err("the prefix is empty".into());
    }
    if prefix.len() > MAX_KEY_BYTES {
        return Err(format!("the prefix is longer than a key, which has {MAX_KEY_BYTES} bytes"));
    }
    if prefix.contains(|letter: char| letter == ' ' || letter.is_ascii_control()) {
        return Err("a key has no spaces or control characters".into());
    }
    let size = match (numbers::share(size), numbers::size(size, MIB)) {
        (Some(0.0), _) | (_, Some((0, ""))) => return Err("the size is zero".into()),
        (Some(share), _) => ReserveSize::Share(share),
        (_, Some((bytes, ""))) => ReserveSize::Bytes(bytes),
        _ => return Err("expected a share of -m such as 25%, or a size such as 512m".into()),
    };
    Ok(Reserve { prefix: prefix.as_bytes().into(), size })
}
