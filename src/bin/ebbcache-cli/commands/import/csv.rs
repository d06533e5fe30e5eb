//! CSV with a header. The csv crates take a stray quote for text, and would join two rows silently.

use std::borrow::Cow;

use super::fields::{Field, Fields, excerpt};
use super::lines::Lines;
use crate::outcome::Result;

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// A spreadsheet may have a title above its header.
const MOST_TITLE_ROWS: usize = 20;

#[derive(Clone, Copy)]
struct Dialect {
    separator: char,
    /// Spaces around a field are layout, and no part of it.
    is_padded: bool,
}

struct Cell<'a> {
    text: &'a str,
    is_quoted: bool,
}

enum Flaw {
    OpenQuote,
    TextAfterQuote,
}

impl<'a> Cell<'a> {
    fn unquoted(&self) -> Cow<'a, str> {
        match self.is_quoted && self.text.contains('"') {
            true => self.text.replace("\"\"", "\"").into(),
            false => self.text.into(),
        }
    }

    fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }
}

/// In text that follows an opening quote.
fn closing_quote(text: &str) -> Option<usize> {
    let mut at = 0;
    loop {
        at += text[at..].find('"')?;
        if !text[at + 1..].starts_with('"') {
            return Some(at);
        }
        at += 2;
    }
}

impl Dialect {
    fn split(self, mut rest: &str) -> std::result::Result<Vec<Cell<'_>>, Flaw> {
        let is_space = |letter: char| letter.is_whitespace() && letter != self.separator;
        let mut cells = Vec::new();
        loop {
            if let Some(inside) = rest.trim_start_matches(is_space).strip_prefix('"') {
                let end = closing_quote(inside).ok_or(Flaw::OpenQuote)?;
                cells.push(Cell { text: &inside[..end], is_quoted: true });
                rest = inside[end + 1..].trim_start_matches(is_space);
            } else {
                let end = memchr::memchr(self.separator as u8, rest.as_bytes());
                let text = &rest[..end.unwrap_or(rest.len())];
                rest = &rest[text.len()..];
                let text = if self.is_padded { text.trim() } else { text };
                cells.push(Cell { text, is_quoted: false });
            }
            if rest.is_empty() {
                return Ok(cells);
            }
            rest = rest.strip_prefix(self.separator).ok_or(Flaw::TextAfterQuote)?;
        }
    }

    /// Adds lines to the row for as long as a quoted field goes on. Each is looked at once.
    fn complete_row(self, lines: &mut Lines) -> Result<()> {
        let mut is_open = true;
        while is_open {
            let start = lines.row().len();
            if !lines.extend_row()? {
                break;
            }
            let line = &lines.row()[start..];
            is_open = matches!(self.split(&format!("\"{line}")), Err(Flaw::OpenQuote));
        }
        Ok(())
    }
}

struct Header {
    dialect: Dialect,
    names: Vec<String>,
    columns: Vec<Option<Field>>,
}

impl Header {
    fn parse(row: &str, separator: char) -> Option<Header> {
        let mut cells = Dialect { separator, is_padded: false }.split(row).ok()?;
        cells.truncate(cells.iter().rposition(|cell| !cell.is_blank())? + 1);
        let columns: Vec<_> = cells.iter().map(|cell| Field::named(cell.text.trim())).collect();
        let has =
            |plain, encoded| columns.contains(&Some(plain)) || columns.contains(&Some(encoded));
        if !has(Field::Key, Field::KeyBase64) || !has(Field::Value, Field::ValueBase64) {
            return None;
        }
        let is_padded = cells.iter().any(|cell| !cell.is_quoted && cell.text.trim() != cell.text);
        let names = cells.iter().map(|cell| cell.text.trim().into()).collect();
        Some(Header { dialect: Dialect { separator, is_padded }, names, columns })
    }

    /// Leaves `lines` at the header.
    fn find(lines: &mut Lines, warn: &impl Fn(&str)) -> Result<Header> {
        let no_header = lines.error(match lines.row().starts_with("ebbcache-dump ") {
            true => "this is a dump, which restore reads",
            false => {
                "it is neither a JSON object, nor a CSV header that names a key and a value \
                      column, as in key,value,ttl"
            }
        });
        let mut has_title = false;
        for _ in 0..=MOST_TITLE_ROWS {
            let row = lines.row();
            if let Some(header) = SEPARATORS.into_iter().find_map(|it| Header::parse(row, it)) {
                if has_title {
                    warn(&format!(
                        "the lines above the header in line {} are skipped",
                        lines.number
                    ));
                }
                return Ok(header);
            }
            // Excel may name the separator in a line of its own.
            has_title |= !row.starts_with("sep=") && !row.trim_matches(SEPARATORS).is_empty();
            if !lines.next_row().unwrap_or(false) {
                break;
            }
        }
        Err(no_header)
    }

    fn check(&self, warn: &impl Fn(&str)) -> Result<()> {
        for (at, (column, name)) in self.columns.iter().zip(&self.names).enumerate() {
            match column {
                None if name.is_empty() => {}
                None => warn(&format!("the column {} is not used", excerpt(name))),
                _ if self.columns[..at].contains(column) => {
                    return Err(format!("two columns are named {}", excerpt(name)).into());
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// None for an empty row, and for the header, which comes again where files were joined.
    fn fields<'a>(&self, cells: &[Cell<'a>]) -> Result<Option<Fields<'a>>> {
        let filled = cells.iter().rposition(|cell| !cell.is_blank()).map_or(0, |at| at + 1);
        if filled == 0 || cells[..filled].iter().map(|cell| cell.text.trim()).eq(&self.names) {
            return Ok(None);
        } else if filled > self.columns.len() {
            return Err(format!(
                "it has {filled} fields, and the header {}; a value that holds {:?} needs quotes",
                self.columns.len(),
                self.dialect.separator
            )
            .into());
        }
        let mut fields = Fields::default();
        for (cell, column) in cells.iter().zip(&self.columns) {
            match *column {
                // Such a space cannot be seen, and nobody would find the key.
                Some(Field::Key) if !cell.is_quoted => {
                    fields.set(Field::Key, cell.text.trim().into())
                }
                Some(field) => fields.set(field, cell.unquoted()),
                None => {}
            }
        }
        Ok(Some(fields))
    }
}

/// `lines` is at its first row.
pub fn read(
    lines: &mut Lines,
    warn: impl Fn(&str),
    mut store: impl FnMut(u64, Fields) -> Result<()>,
) -> Result<()> {
    let header = Header::find(lines, &warn)?;
    header.check(&warn).map_err(|cause| lines.error(cause))?;
    while lines.next_row()? {
        let cells = match header.dialect.split(lines.row()) {
            Err(Flaw::OpenQuote) => {
                header.dialect.complete_row(lines)?;
                header.dialect.split(lines.row())
            }
            cells => cells,
        };
        let cells = cells.map_err(|flaw| match flaw {
            Flaw::OpenQuote => lines.error("a quote is not closed"),
            Flaw::TextAfterQuote => lines.error(
                "a quote is not closed at its field's end; inside quotes, write a quote twice",
            ),
        })?;
        if let Some(fields) = header.fields(&cells).map_err(|cause| lines.error(cause))? {
            store(lines.number, fields)?;
        }
    }
    Ok(())
}
