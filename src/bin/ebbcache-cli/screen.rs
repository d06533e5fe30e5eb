//! Output. What a server or another client wrote never reaches a terminal as control codes.

use std::io::{self, BufWriter, IsTerminal, Stdout, Write};

pub struct Screen {
    pub out: BufWriter<Stdout>,
    pub is_terminal: bool,
}

/// Neither a control character, nor one that would reorder the text around it or be dropped as a
/// byte-order mark.
pub fn is_harmless(letter: char) -> bool {
    !letter.is_control()
        && !matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

/// Other characters, and bytes that are not UTF-8, become escapes.
pub fn visible(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter {
                _ if is_harmless(letter) => text.push(letter),
                '\0'..='\x7f' => text.extend((letter as u8).escape_ascii().map(char::from)),
                _ => text.extend(letter.escape_unicode()),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

pub fn complain(message: &str) {
    let _ = writeln!(io::stderr(), "ebbcache-cli: {}", visible(message.as_bytes()));
}

/// For a person who is watching. A script has the exit code.
pub fn remark(message: &str) {
    if io::stderr().is_terminal() {
        complain(message);
    }
}

/// A dash if there is no whole.
pub fn percent(part: f64, whole: f64, decimals: usize) -> String {
    if whole > 0.0 { format!("{:.decimals$}%", 100.0 * part / whole) } else { "-".into() }
}

impl Screen {
    pub fn new() -> Screen {
        Screen {
            out: BufWriter::with_capacity(1 << 16, io::stdout()),
            is_terminal: io::stdout().is_terminal(),
        }
    }

    /// Exactly these bytes for a pipe, and a visible line for a terminal.
    pub fn value(&mut self, bytes: &[u8], ends_line: bool) -> io::Result<()> {
        if self.is_terminal {
            return self.line(bytes);
        }
        self.out.write_all(bytes)?;
        self.out.write_all(if ends_line { b"\n" } else { b"" })
    }

    /// One line, whatever the bytes.
    pub fn line(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        writeln!(self.out, "{}", visible(bytes.as_ref()))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn control_codes_are_escaped_and_text_is_kept() {
        assert_eq!(super::visible(b"\x1b[2J \xc3\xa9\n\xff\xc2\x9b"), r"\x1b[2J é\n\xff\u{9b}");
    }
}
