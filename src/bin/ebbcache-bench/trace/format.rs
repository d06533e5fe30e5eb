//! Tells text from 32-bit keys. Any bytes could be keys, so what resembles both is refused.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Binary,
    Text,
}

const SAMPLE_BYTES: usize = 64 * 1024;
const FORCE_BINARY: &str = "if it is 32-bit keys, add --trace-format binary";
/// How other files begin, and what to do with them.
const SIGNATURES: &[(&[u8], &str)] = &[
    (b"\xfd7zXZ", "it is compressed: use xz -dc FILE | ebbcache-bench --trace -"),
    (b"\x28\xb5\x2f\xfd", "it is compressed: use zstd -dc FILE | ebbcache-bench --trace -"),
    (b"\x1f\x8b\x08", "it is compressed: use gzip -dc FILE | ebbcache-bench --trace -"),
    (b"\x04\x22\x4d\x18", "it is compressed: use lz4 -dc FILE | ebbcache-bench --trace -"),
    (b"BZh91AY&SY", "it is compressed: use bzip2 -dc FILE | ebbcache-bench --trace -"),
    (b"PK\x03\x04", "it is a ZIP file or a workbook: unpack it, or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "it is a workbook: save it as CSV"),
    (b"PAR1\x15", "it is Parquet: save it as CSV"),
    (b"\xff\xfe\0\0", "it is UTF-32: save it as UTF-8"),
    (b"\0\0\xfe\xff", "it is UTF-32: save it as UTF-8"),
];

pub fn check_unpacked(file: &[u8]) -> Result<(), String> {
    let found = SIGNATURES.iter().find(|(start, _)| file.starts_with(start));
    found.map_or(Ok(()), |(_, advice)| Err(advice.to_string()))
}

fn is_in_text(letter: char) -> bool {
    !letter.is_control() || matches!(letter, '\t' | '\n' | '\r' | '\x1a')
}

fn is_line_end(unit: impl Into<u32>) -> bool {
    matches!(unit.into(), 0x0a | 0x0d)
}

/// Whether it has lines, mostly of ASCII, when read as UTF-16.
fn resembles_utf16(sample: &[u8], unit: fn([u8; 2]) -> u16) -> bool {
    let units = sample.as_chunks().0.iter().copied().map(unit);
    let is_ascii = |&unit: &u16| unit < 0x80 && is_in_text(char::from(unit as u8));
    units.clone().any(is_line_end) && 4 * units.clone().filter(is_ascii).count() > 3 * units.len()
}

pub fn recognize(file: &[u8]) -> Result<Format, String> {
    let sample = &file[..file.len().min(SAMPLE_BYTES)];
    let letters = sample.utf8_chunks().flat_map(|chunk| chunk.valid().chars());
    let text_bytes: usize = letters.filter(|&letter| is_in_text(letter)).map(char::len_utf8).sum();
    // A sample may end inside a letter.
    let is_clean = text_bytes + if sample.len() < file.len() { 3 } else { 0 } >= sample.len();
    let is_marked_utf16 = matches!(sample, [0xff, 0xfe, ..] | [0xfe, 0xff, ..])
        && ebbcache::internal::decode_text(file).is_ok_and(|text| text.chars().all(is_in_text));
    let could_be_keys = !file.is_empty() && file.len().is_multiple_of(4);
    let has_lines = sample.iter().copied().any(is_line_end);
    // Text in a legacy code page, with a stray control character, or padded with zeros.
    let unpadded = &sample[..sample.iter().rposition(|&byte| byte != 0).map_or(0, |at| at + 1)];
    let is_mostly_text = 8 * text_bytes > 7 * unpadded.len()
        || unpadded.iter().all(|&byte| byte >= 0x80 || is_in_text(byte.into()));
    if is_clean || is_marked_utf16 {
        if could_be_keys && !has_lines {
            return Err("it could be text or 32-bit keys; say which with --trace-format".into());
        }
        Ok(Format::Text)
    } else if resembles_utf16(sample, u16::from_le_bytes)
        || resembles_utf16(sample, u16::from_be_bytes)
    {
        Err(format!("it looks like UTF-16: save it as UTF-8, or {FORCE_BINARY}"))
    } else if is_mostly_text && has_lines {
        let cause = ebbcache::internal::decode_text(file).err();
        let cause = cause.unwrap_or("it holds control characters; remove them".into());
        Err(format!("{cause}, or {FORCE_BINARY}"))
    } else {
        Ok(Format::Binary)
    }
}
