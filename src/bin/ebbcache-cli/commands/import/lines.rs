//! The input as rows of one or more lines, in bounded memory.

use crate::input::{Text, without_end, without_marks};
use crate::outcome::Result;

const MOST_ROW_BYTES: usize = 64 << 20;

pub struct Lines {
    text: Text,
    line: Vec<u8>,
    lines_read: u64,
    /// Without the end of its last line.
    row: String,
    /// The number of the row's first line.
    pub number: u64,
}

impl Lines {
    pub fn new(text: Text) -> Lines {
        Lines { text, line: Vec::new(), lines_read: 0, row: String::new(), number: 0 }
    }

    pub fn row(&self) -> &str {
        &self.row
    }

    pub fn error(&self, cause: impl std::fmt::Display) -> Box<dyn std::error::Error> {
        format!("line {}: {cause}", self.number).into()
    }

    /// Starts a row with the next line that is not blank. False if there is none.
    pub fn next_row(&mut self) -> Result<bool> {
        loop {
            self.row.clear();
            self.number = self.lines_read + 1;
            if !self.read_line()? {
                return Ok(false);
            }
            let line = without_marks(without_end(&self.line));
            self.row.push_str(str::from_utf8(line).map_err(|_| not_utf8(self.lines_read))?);
            if !self.row.trim().is_empty() {
                return Ok(true);
            }
        }
    }

    /// Adds the next line to the row, after the line end that parts them. False if there is none.
    pub fn extend_row(&mut self) -> Result<bool> {
        let end = &self.line[without_end(&self.line).len()..];
        self.row.extend(end.iter().copied().map(char::from));
        if !self.read_line()? {
            return Ok(false);
        }
        let line = without_end(&self.line);
        self.row.push_str(str::from_utf8(line).map_err(|_| not_utf8(self.lines_read))?);
        Ok(true)
    }

    fn read_line(&mut self) -> Result<bool> {
        let room = MOST_ROW_BYTES.saturating_sub(self.row.len());
        self.line.clear();
        self.lines_read += 1;
        match self.text.read_line(&mut self.line, room) {
            Ok(_) if self.line.len() > room => {
                Err(self.error("the row has over 64 MiB; is a quote or a brace left open?"))
            }
            read => read.map_err(|cause| self.error(cause)),
        }
    }
}

fn not_utf8(line: u64) -> String {
    format!("line {line}: it is not UTF-8; save the file as UTF-8, or as \"CSV UTF-8\"")
}
