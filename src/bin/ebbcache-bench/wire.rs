//! Gets and sets in each protocol, and what their responses say.

use ebbcache::internal::{Header, REQUEST_MAGIC, Response, Status, opcode, push_field};

use crate::content::Content;
use crate::options::Protocol;

pub struct Wire {
    pub protocol: Protocol,
    pub exptime: u32,
    pub content: Content,
}

pub enum Answer<'a> {
    /// One value of a text get, with more to come.
    Listed {
        key: &'a [u8],
        value: &'a [u8],
    },
    /// The end of a text get, or a miss.
    End,
    Hit(&'a [u8]),
    Stored,
    Other(&'a [u8]),
}

impl Wire {
    #[inline]
    pub fn push_get(&self, out: &mut Vec<u8>, keys: impl Iterator<Item = u64>) {
        match self.protocol {
            Protocol::Text => out.extend_from_slice(b"get"),
            Protocol::Gets => out.extend_from_slice(b"gets"),
            Protocol::Meta => out.extend_from_slice(b"mg"),
            Protocol::Binary => {
                return keys.for_each(|key| self.push_packet(out, opcode::GET, &[], key, 0));
            }
        }
        for key in keys {
            out.push(b' ');
            self.content.push_key(out, key);
        }
        out.extend_from_slice(if self.protocol == Protocol::Meta { b" v f\r\n" } else { b"\r\n" });
    }

    #[inline]
    pub fn push_set(&self, out: &mut Vec<u8>, key: u64) {
        let len = self.content.value_len(key);
        if self.protocol == Protocol::Binary {
            self.push_packet(out, opcode::SET, &u64::from(self.exptime).to_be_bytes(), key, len);
            return self.content.push_value(out, key);
        }
        out.extend_from_slice(if self.protocol == Protocol::Meta { b"ms " } else { b"set " });
        self.content.push_key(out, key);
        if self.protocol == Protocol::Meta {
            push_field(out, len as u64);
            out.extend_from_slice(b" T");
            out.extend_from_slice(itoa::Buffer::new().format(self.exptime).as_bytes());
        } else {
            out.extend_from_slice(b" 0");
            push_field(out, self.exptime.into());
            push_field(out, len as u64);
        }
        out.extend_from_slice(b"\r\n");
        self.content.push_value(out, key);
        out.extend_from_slice(b"\r\n");
    }

    fn push_packet(
        &self,
        out: &mut Vec<u8>,
        opcode: u8,
        extras: &[u8],
        key: u64,
        value_len: usize,
    ) {
        let header = Header { magic: REQUEST_MAGIC, opcode, ..Header::default() };
        // Pushed with a stand-in of the key's length, which the key then replaces.
        header.push(out, extras, &[0; 250][..self.content.key_len()], value_len);
        out.truncate(out.len() - self.content.key_len());
        self.content.push_key(out, key);
    }
}

#[inline]
pub fn interpret(response: Response) -> Answer {
    match response {
        Response::Value { key, data, .. } => Answer::Listed { key, value: data },
        Response::MetaValue { data, .. } => Answer::Hit(data),
        Response::Line(b"END" | b"EN") => Answer::End,
        Response::Line(b"STORED" | b"HD") => Answer::Stored,
        Response::Line(line) => Answer::Other(line),
        Response::Packet { header, data, .. } => match (header.opcode, header.status) {
            (opcode::GET, 0) => Answer::Hit(data),
            (opcode::GET, status) if status == Status::NotFound as u16 => Answer::End,
            (opcode::SET, 0) => Answer::Stored,
            _ => Answer::Other(data),
        },
    }
}
