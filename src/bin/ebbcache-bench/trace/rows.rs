//! The lines of a text trace, and their fields.

use super::columns::is_header;

/// Those that say something, trimmed of all but tabs, and numbered from 1.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    // Files that were joined together have a mark in the middle, and DOS ends one with Ctrl-Z.
    let is_padding = |letter: char| {
        (letter.is_whitespace() && letter != '\t') || matches!(letter, '\u{feff}' | '\x1a')
    };
    let lines = text.lines().flat_map(|line| line.split('\r'));
    (1..).zip(lines.map(move |line| line.trim_matches(is_padding))).filter(|(_, line)| {
        // A key may begin with #, but it holds no space.
        let is_comment = line.trim_start_matches('#').starts_with(' ') || *line == "#";
        !is_comment && !line.chars().all(|letter| " \t,;".contains(letter))
    })
}

/// Whether a field that begins with a quote goes on past the line's end.
pub fn has_an_open_quote(line: &str) -> bool {
    line.rsplit_once('"').is_some_and(|(before, _)| {
        before.matches('"').count().is_multiple_of(2)
            && (before.is_empty() || before.ends_with([',', ';', '\t']))
    })
}

/// Splits lines into fields.
pub struct Splitter {
    separator: Option<u8>,
    reader: csv_core::Reader,
    unquoted: Vec<u8>,
    ends: Vec<usize>,
}

impl Splitter {
    /// Without a separator, a line is one field.
    pub fn new(separator: Option<u8>) -> Splitter {
        let reader = csv_core::ReaderBuilder::new().delimiter(separator.unwrap_or(0)).build();
        Splitter { separator, reader, unquoted: Vec::new(), ends: Vec::new() }
    }

    /// The one that parts a trace's first line. Keys often hold `|`, so that needs a header.
    pub fn for_line(line: &str) -> Splitter {
        let parts = |separator| {
            let mut splitter = Splitter::new(Some(separator));
            let fields = splitter.split(line);
            match separator {
                b'|' => fields.len() > 1 && is_header(&fields),
                b' ' => fields.len() > 1,
                _ => fields.len() > 1 || line.ends_with(char::from(separator)),
            }
        };
        Splitter::new(b"\t,;| ".iter().copied().find(|&separator| parts(separator)))
    }

    /// Trimmed, and without the empty fields at its end.
    pub fn split(&mut self, line: &str) -> Vec<&str> {
        self.unquoted.resize(line.len() + 1, 0);
        self.ends.resize(line.len() + 2, 0);
        self.reader.reset();
        let (_, _, len, count) =
            self.reader.read_record(line.as_bytes(), &mut self.unquoted, &mut self.ends);
        self.reader.read_record(b"", &mut self.unquoted[len..], &mut self.ends[count..]);
        let (mut fields, mut start) = (Vec::with_capacity(count + 1), 0);
        for &end in &self.ends[..=count] {
            let field = self.unquoted.get(start..end).and_then(|bytes| str::from_utf8(bytes).ok());
            // A quote after a space is not the reader's to remove.
            let field = field.unwrap_or("").trim().trim_matches('"');
            if !field.is_empty() || self.separator != Some(b' ') {
                fields.push(field);
            }
            start = end;
        }
        fields.truncate(fields.iter().rposition(|field| !field.is_empty()).map_or(0, |at| at + 1));
        fields
    }
}
