//! Text files as people and their editors save them.

/// Takes UTF-8, and UTF-16 with a byte-order mark. Leaves the mark out.
pub fn decode(file: &[u8]) -> Result<String, String> {
    let text = match file {
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, file @ ..] | file => {
            String::from_utf8(file.to_vec()).map_err(|error| {
                let before = &file[..error.utf8_error().valid_up_to()];
                format!(
                    "line {} is not UTF-8; save the file as UTF-8",
                    1 + memchr::memchr_iter(b'\n', before).count()
                )
            })?
        }
    };
    if text.contains('\0') {
        return Err("it holds NUL bytes; save the file as UTF-8".into());
    }
    Ok(text)
}

/// The lines that say something, trimmed and numbered from 1. Blank lines and `#` comments are left
/// out. Takes any kind of line end.
pub fn lines(file: &[u8]) -> Result<Vec<(usize, String)>, String> {
    let text = decode(file)?;
    // Files that were joined together have a mark in the middle, and DOS ends one with Ctrl-Z.
    let is_padding = |letter: char| letter.is_whitespace() || matches!(letter, '\u{feff}' | '\x1a');
    let text = text.replace("\r\n", "\n");
    let lines = (1..).zip(text.split(['\n', '\r']).map(|line| line.trim_matches(is_padding)));
    let said = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    Ok(said.map(|(number, line)| (number, line.to_owned())).collect())
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.ok().filter(|_| odd_byte.is_empty()).ok_or_else(|| "it is not valid UTF-16".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_lines() {
        let text = "\u{feff}é:1 \r\n\r\n# note\r\nb:2";
        let utf16 =
            |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        let files = [
            text.into(),
            text.replace("\r\n", "\r").into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ];
        for file in files {
            assert_eq!(lines(&file).unwrap(), [(1, "é:1".to_owned()), (4, "b:2".to_owned())]);
        }
    }

    #[test]
    fn an_unmarked_encoding_is_refused_instead_of_guessed() {
        assert_eq!(
            lines(b"a\ncaf\xe9").unwrap_err(),
            "line 2 is not UTF-8; save the file as UTF-8"
        );
        assert!(lines(b"a\0:\0b\0").is_err());
    }
}
