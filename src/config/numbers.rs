//! Numbers as start-up lines spell them. Like memcached's `atoi`, a reader takes the number that
//! the text begins with. It also returns the rest, which the operator must be told of.

use crate::limits::{KIB, MIB};

fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

pub fn integer(text: &str) -> Option<(i64, &str)> {
    let rest = split_digits(text.strip_prefix(['-', '+']).unwrap_or(text)).1;
    Some((text[..text.len() - rest.len()].parse().ok()?, rest))
}

/// A file's mode, in octal.
pub fn mode(text: &str) -> Option<(u32, &str)> {
    let (digits, rest) = split_digits(text);
    Some((u32::from_str_radix(digits, 8).ok().filter(|&mode| mode <= 0o7777)?, rest))
}

/// A capacity. What follows it must not make it mean more, as in `64k` or `16,384`.
pub fn amount(text: &str) -> Option<(usize, &str)> {
    let (number, rest) = integer(text)?;
    let is_fraction = rest.strip_prefix('.').is_some_and(|rest| split_digits(rest).1.is_empty());
    let is_whole = is_fraction || !rest.contains(char::is_alphanumeric);
    Some((usize::try_from(number).ok().filter(|_| is_whole)?, rest))
}

/// In bytes. Without a unit such as `k`, `MB` or `Gi`, it counts `usual_unit`s.
pub fn size(text: &str, usual_unit: usize) -> Option<(usize, &str)> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = match text[number.len()..].to_ascii_lowercase().as_str() {
        "" => {
            let (count, rest) = amount(text)?;
            return Some((count.checked_mul(usual_unit)?, rest));
        }
        "b" => return Some((number.parse().ok()?, "")),
        "k" | "kb" | "ki" | "kib" => KIB,
        "m" | "mb" | "mi" | "mib" => MIB,
        "g" | "gb" | "gi" | "gib" => KIB * MIB,
        "t" | "tb" | "ti" | "tib" => MIB * MIB,
        _ => return None,
    };
    let kibibytes = decimal(number)? * (unit / KIB) as f64;
    Some(((kibibytes as usize).checked_mul(KIB)?, ""))
}

/// From `75%`, 0.75.
pub fn share(text: &str) -> Option<f64> {
    let percent = decimal(text.strip_suffix('%')?)?;
    (percent <= 100.0).then_some(percent / 100.0)
}

/// For a message, to a tenth.
pub fn megabytes(bytes: usize) -> f64 {
    (bytes as f64 / MIB as f64 * 10.0).round() / 10.0
}

fn decimal(text: &str) -> Option<f64> {
    let is_plain = text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b'+'));
    text.parse().ok().filter(|_| is_plain)
}
