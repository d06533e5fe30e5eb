//! The lines or packets of a reply to `stats`.

use std::fmt::Display;
use std::io::Write;

use crate::protocol::binary::Sender;
use crate::protocol::text::reply::push_line;

#[derive(Clone, Copy)]
pub enum Format {
    Text,
    Binary(Sender),
}

/// Names and values on their way out.
pub struct Table<'a> {
    format: Format,
    pub out: &'a mut Vec<u8>,
    scratch: Vec<u8>,
}

impl<'a> Table<'a> {
    pub fn new(format: Format, out: &'a mut Vec<u8>) -> Table<'a> {
        Table { format, out, scratch: Vec::new() }
    }

    pub fn add(&mut self, name: impl Display, value: impl Display) {
        self.scratch.clear();
        let _ = write!(self.scratch, "{name}");
        let name_len = self.scratch.len();
        let _ = write!(self.scratch, "{value}");
        let (name, value) = self.scratch.split_at_mut(name_len);
        // A value is one token, even if it is a path.
        value.iter_mut().filter(|byte| **byte <= b' ').for_each(|byte| *byte = b'_');
        match self.format {
            Format::Text => [b"STAT ", &*name, b" ", value, b"\r\n"]
                .iter()
                .for_each(|part| self.out.extend_from_slice(part)),
            Format::Binary(sender) => sender.push_ok(self.out, 0, name, value),
        }
    }

    pub fn end(self) {
        self.end_with("END");
    }

    pub fn end_with(self, line: &str) {
        match self.format {
            Format::Text => push_line(self.out, line),
            Format::Binary(sender) => sender.push_ok(self.out, 0, b"", b""),
        }
    }
}

pub fn yes_or_no(is_so: bool) -> &'static str {
    if is_so { "yes" } else { "no" }
}
