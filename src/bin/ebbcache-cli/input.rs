//! The lines of a text, however it was saved, read as they come.

use std::io::{self, BufRead, BufReader, Read};

use crate::outcome::Result;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
/// DOS ends a file with it.
const CTRL_Z: &[u8] = b"\x1a";
const HOLDS_NULS: &str = "it holds NUL bytes; save the file as UTF-8";

/// UTF-16 is decoded. Other text is passed on as it is.
pub struct Text(Box<dyn BufRead>);

impl Text {
    pub fn new(mut input: impl BufRead + 'static) -> io::Result<Text> {
        let unit: fn([u8; 2]) -> u16 = match input.fill_buf()? {
            [0xff] | [0xff, 0xfe, ..] => u16::from_le_bytes,
            [0xfe] | [0xfe, 0xff, ..] => u16::from_be_bytes,
            [0, ..] | [_, 0, ..] => return Err(io::Error::other(HOLDS_NULS)),
            _ => return Ok(Text(Box::new(input))),
        };
        Ok(Text(Box::new(BufReader::new(Utf16 { input, unit }))))
    }

    /// Appends the next line with its end, which is LF, CRLF or CR. False if there is none. It stops
    /// early once `line` has over `most_bytes`.
    pub fn read_line(&mut self, line: &mut Vec<u8>, most_bytes: usize) -> io::Result<bool> {
        let start = line.len();
        loop {
            let bytes = self.0.fill_buf()?;
            let end = memchr::memchr2(b'\n', b'\r', bytes);
            let len = end.map_or(bytes.len(), |end| end + 1);
            line.extend_from_slice(&bytes[..len]);
            self.0.consume(len);
            if end.is_some() || len == 0 || line.len() > most_bytes {
                break;
            }
        }
        if line[start..].ends_with(b"\r") && self.0.fill_buf()?.starts_with(b"\n") {
            line.push(b'\n');
            self.0.consume(1);
        }
        Ok(line.len() > start)
    }
}

/// Reads as UTF-8, a character at a time.
struct Utf16<R> {
    input: R,
    unit: fn([u8; 2]) -> u16,
}

impl<R: BufRead> Utf16<R> {
    fn next_unit(&mut self) -> io::Result<u16> {
        let mut pair = [0; 2];
        self.input.read_exact(&mut pair).map(|()| (self.unit)(pair))
    }

    fn next_letter(&mut self) -> Option<char> {
        char::decode_utf16(std::iter::from_fn(|| self.next_unit().ok())).next()?.ok()
    }
}

impl<R: BufRead> Read for Utf16<R> {
    /// Only a `BufReader` calls it, so any character fits.
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(0);
        }
        match self.next_letter() {
            Some('\0') => Err(io::Error::other(HOLDS_NULS)),
            Some(letter) => Ok(letter.encode_utf8(out).len()),
            None => Err(io::Error::other("it is not valid UTF-16")),
        }
    }
}

/// The lines of stdin, without their ends.
pub fn lines() -> Result<impl Iterator<Item = Result<Vec<u8>>>> {
    let unreadable = |cause| format!("cannot read stdin: {cause}");
    let mut text = Text::new(io::stdin().lock()).map_err(unreadable)?;
    Ok(std::iter::from_fn(move || {
        let mut line = Vec::new();
        match text.read_line(&mut line, usize::MAX) {
            Ok(has_line) => has_line.then(|| Ok(without_marks(without_end(&line)).to_vec())),
            Err(cause) => Some(Err(unreadable(cause).into())),
        }
    }))
}

pub fn without_end(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// Files that were joined together have them in the middle too.
pub fn without_marks(line: &[u8]) -> &[u8] {
    let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
    line.strip_suffix(CTRL_Z).unwrap_or(line)
}
