//! The format of `dump`, version 1. It depends on nothing else in this program.
//!
//! Lines end in LF, and values are raw bytes:
//!
//! ```text
//! ebbcache-dump 1 EXPECTED_COUNT
//! ITEM KEY FLAGS EXPIRES LENGTH CHECKSUM
//! VALUE
//! END COUNT
//! ```
//!
//! `KEY` is percent-encoded. `EXPIRES` is a Unix time, or 0. `CHECKSUM` is the CRC-32, in eight hex
//! digits, of the text `KEY FLAGS EXPIRES LENGTH` and then the value. Blank lines around a dump do no
//! harm, and another dump may follow it.

use std::io::{self, BufRead, Read, Write};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

const MAGIC: &str = "ebbcache-dump";
const VERSION: &str = "1";
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
const MAX_LINE_BYTES: u64 = 1024;
const MAX_KEY_BYTES: usize = 250;

#[derive(Debug, PartialEq)]
pub struct Record {
    pub key: Vec<u8>,
    pub flags: u32,
    /// A Unix time, or 0 for never.
    pub expires: u64,
    pub value: Vec<u8>,
}

impl Record {
    fn fields(&self) -> String {
        format!(
            "{} {} {} {}",
            percent_encode(&self.key, ESCAPED),
            self.flags,
            self.expires,
            self.value.len()
        )
    }

    fn checksum(&self) -> String {
        let mut sum = crc32fast::Hasher::new();
        sum.update(self.fields().as_bytes());
        sum.update(&self.value);
        format!("{:08x}", sum.finalize())
    }
}

pub struct Writer<W> {
    out: W,
    records: u64,
}

impl<W: Write> Writer<W> {
    pub fn start(mut out: W, expected_records: u64) -> io::Result<Writer<W>> {
        writeln!(out, "{MAGIC} {VERSION} {expected_records}").map(|()| Writer { out, records: 0 })
    }

    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        self.records += 1;
        writeln!(self.out, "ITEM {} {}", record.fields(), record.checksum())?;
        self.out.write_all(&record.value)?;
        self.out.write_all(b"\n")
    }

    /// Returns the number of records.
    pub fn finish(mut self) -> io::Result<u64> {
        writeln!(self.out, "END {}", self.records)?;
        self.out.flush().map(|()| self.records)
    }
}

pub struct Reader<R> {
    input: R,
    records: u64,
    /// An estimate, for a progress bar.
    pub expected_records: u64,
}

const CUT_OFF: &str = "the dump is cut off";
const DAMAGED: &str = "the dump is damaged";

fn read_line(input: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line).map(|_| line)
}

/// Skips what editors and shells put around a file: blank lines, a byte-order mark and Ctrl-Z. False
/// at the end of the input.
fn skip_padding(input: &mut impl BufRead) -> io::Result<bool> {
    loop {
        match input.fill_buf()? {
            [] => return Ok(false),
            [b' ' | b'\t' | b'\r' | b'\n' | 0x1a | 0xef | 0xbb | 0xbf, ..] => input.consume(1),
            _ => return Ok(true),
        }
    }
}

/// What an editor or a transfer as text has done to one of the format's own lines.
fn check_unedited(line: &str) -> io::Result<()> {
    let cause = match line.strip_suffix('\n') {
        _ if line.contains('\r') => "its line ends were converted to CR or CRLF",
        Some(line) if line.ends_with([' ', '\t']) => "spaces were added at the ends of its lines",
        _ => return Ok(()),
    };
    Err(io::Error::other(format!("{DAMAGED}: {cause}; it is binary, and must be copied as it is")))
}

/// Returns the expected number of records. `otherwise` is the error for some other text.
fn read_header(input: &mut impl BufRead, otherwise: &str) -> io::Result<u64> {
    let line = String::from_utf8_lossy(&read_line(input)?).into_owned();
    if line.starts_with(MAGIC) {
        check_unedited(&line)?;
    }
    let is_whole = line.ends_with('\n');
    let is_wide = line.replace(['\0', '\u{fffd}'], "").starts_with(MAGIC) && line.contains('\0');
    match line.trim_end_matches('\n').split(' ').collect::<Vec<_>>()[..] {
        _ if !is_whole && (MAGIC.starts_with(&line) || line.starts_with(MAGIC)) => {
            Err(CUT_OFF.into())
        }
        [MAGIC, VERSION, expected] => expected.parse().map_err(|_| DAMAGED.into()),
        [MAGIC, VERSION, ..] | [MAGIC, "", ..] => Err(DAMAGED.into()),
        [MAGIC, version, ..] => {
            Err(format!("the dump has format version {version:?}, from a newer ebbcache-cli"))
        }
        _ if is_wide => Err(format!("{DAMAGED}: it was saved as UTF-16; write it with dump FILE")),
        _ => Err(otherwise.into()),
    }
    .map_err(io::Error::other)
}

impl<R: BufRead> Reader<R> {
    pub fn start(mut input: R) -> io::Result<Reader<R>> {
        skip_padding(&mut input)?;
        let expected_records = read_header(&mut input, "the input is not a dump of ebbcache-cli")?;
        Ok(Reader { input, records: 0, expected_records })
    }

    /// None after the last record of a whole dump, or of several in a row. A record is checked
    /// before it is returned.
    pub fn read(&mut self) -> io::Result<Option<Record>> {
        let line = loop {
            let line = String::from_utf8_lossy(&read_line(&mut self.input)?).into_owned();
            let count = line.trim_end_matches([' ', '\t', '\r', '\n', '\x1a']).strip_prefix("END ");
            if count.is_none_or(|count| count.parse() != Ok(self.records)) {
                break line;
            } else if !skip_padding(&mut self.input)? {
                return Ok(None);
            }
            let more =
                read_header(&mut self.input, "the dump is whole, but other text follows it")?;
            (self.records, self.expected_records) = (0, self.expected_records.saturating_add(more));
        };
        if line.starts_with("ITEM ") {
            check_unedited(&line)?;
        }
        let damaged = || io::Error::other(DAMAGED);
        let Some(line) = line.strip_suffix('\n') else {
            return Err(if self.input.fill_buf()?.is_empty() {
                io::Error::other(CUT_OFF)
            } else {
                damaged()
            });
        };
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["ITEM", key, flags, expires, len, checksum] => {
                let (Ok(flags), Ok(expires), Ok(len)) =
                    (flags.parse(), expires.parse(), len.parse::<u32>())
                else {
                    return Err(damaged());
                };
                let mut record = Record {
                    key: percent_decode_str(key).collect(),
                    flags,
                    expires,
                    value: Vec::new(),
                };
                if self.input.by_ref().take(u64::from(len) + 1).read_to_end(&mut record.value)?
                    <= len as usize
                {
                    return Err(io::Error::other(CUT_OFF));
                }
                let is_sound = record.value.pop() == Some(b'\n')
                    && (1..=MAX_KEY_BYTES).contains(&record.key.len());
                self.records += 1;
                if is_sound && record.checksum() == checksum {
                    Ok(Some(record))
                } else {
                    Err(damaged())
                }
            }
            _ => Err(damaged()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE: &[u8] = include_bytes!("../../../../../tests/fixtures/dump-v1");

    fn records() -> [Record; 2] {
        [
            Record { key: b"plain".into(), flags: 7, expires: 0, value: b"one\r\ntwo".into() },
            Record {
                key: b"a b\n%".into(),
                flags: 0,
                expires: 4_102_444_800,
                value: b"\x00\xff".into(),
            },
        ]
    }

    fn read_all(bytes: &[u8]) -> Result<Vec<Record>, String> {
        let read = Reader::start(bytes)
            .and_then(|mut reader| std::iter::from_fn(|| reader.read().transpose()).collect());
        read.map_err(|error| error.to_string())
    }

    #[test]
    fn version_1_is_read_and_written_as_released() {
        assert_eq!(read_all(FIXTURE).unwrap(), records());
        let mut written = Vec::new();
        let mut writer = Writer::start(&mut written, 2).unwrap();
        records().iter().for_each(|record| writer.write(record).unwrap());
        writer.finish().unwrap();
        assert_eq!(written, FIXTURE);
    }

    #[test]
    fn a_cut_anywhere_is_reported_as_one() {
        for len in 0..FIXTURE.trim_ascii_end().len() {
            assert_eq!(read_all(&FIXTURE[..len]).unwrap_err(), CUT_OFF, "after {len} bytes");
        }
    }

    #[test]
    fn padding_around_a_dump_does_no_harm() {
        for end in ["", "\n\n", "\r\n", "\n\r\n \t\n", "\n\x1a"] {
            let padded = ["\u{feff}\n".as_bytes(), FIXTURE.trim_ascii_end(), end.as_bytes()];
            assert_eq!(read_all(&padded.concat()).unwrap(), records(), "{end:?}");
        }
    }

    #[test]
    fn an_edit_is_named_as_the_cause() {
        let lines = || FIXTURE.split(|&byte| byte == b'\n').collect::<Vec<_>>();
        let header = lines()[0].len() + 1;
        for (end, cause) in
            [("\r", "to CR"), ("\r\n", "to CR"), ("  \n", "spaces"), ("\t\n", "spaces")]
        {
            let but_the_header = [&FIXTURE[..header], &lines()[1..].join(end.as_bytes())].concat();
            for edited in [lines().join(end.as_bytes()), but_the_header] {
                assert!(read_all(&edited).unwrap_err().contains(cause), "{end:?}");
            }
        }
        let wide = [0xff, 0xfe].into_iter().chain(FIXTURE.iter().flat_map(|&byte| [byte, 0]));
        assert!(read_all(&wide.collect::<Vec<_>>()).unwrap_err().contains("UTF-16"));
    }

    #[test]
    fn only_another_dump_may_follow_one() {
        assert_eq!(read_all(&[FIXTURE, b"\n", FIXTURE].concat()).unwrap().len(), 4);
        assert!(read_all(&[FIXTURE, b"\nmore\n"].concat()).unwrap_err().contains("text follows"));
    }

    #[test]
    fn no_changed_byte_gives_a_wrong_record() {
        for at in 0..FIXTURE.len() {
            let mut bytes = FIXTURE.to_vec();
            bytes[at] ^= 1;
            assert!(read_all(&bytes).map_or(true, |read| read == records()), "byte {at}");
        }
    }
}
