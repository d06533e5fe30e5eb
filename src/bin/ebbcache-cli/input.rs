//! The lines of stdin, however they were saved.

use std::io::{self, BufRead, Cursor, Read};

use ebbcache::internal::decode_text;

use crate::outcome::Result;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
/// DOS ends a file with it.
const CTRL_Z: &[u8] = b"\x1a";

/// UTF-16 is decoded whole. Other text is passed on as it comes.
pub fn lines() -> Result<impl Iterator<Item = io::Result<Vec<u8>>>> {
    let mut input: Box<dyn BufRead> = Box::new(io::stdin().lock());
    if matches!(input.fill_buf()?, [0xff | 0xfe, ..] | [0, ..] | [_, 0, ..]) {
        let mut file = Vec::new();
        input.read_to_end(&mut file)?;
        let text = decode_text(&file).map_err(|cause| format!("cannot read stdin: {cause}"))?;
        input = Box::new(Cursor::new(text));
    }
    Ok(input.split(b'\n').flat_map(|lines| match lines {
        Err(error) => vec![Err(error)],
        Ok(lines) => {
            let lines = lines.strip_suffix(b"\r").unwrap_or(&lines).split(|&byte| byte == b'\r');
            lines.map(|line| Ok(without_marks(line).to_vec())).collect()
        }
    }))
}

fn without_marks(line: &[u8]) -> &[u8] {
    let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
    line.strip_suffix(CTRL_Z).unwrap_or(line)
}
