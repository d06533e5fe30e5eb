//! What a server tells each successor at first.

use std::io;
use std::os::unix::fs::MetadataExt;

use super::channel::malformed;
use crate::common::fields::{Fields, PushField};
use crate::config::Config;

const MAGIC: &[u8] = b"EBBHAND\n";
const VERSION: u32 = 1;

/// The magic and the version, with which both sides begin.
pub fn greeting() -> Vec<u8> {
    [MAGIC, &VERSION.to_le_bytes()].concat()
}

pub fn check_greeting(fields: &mut Fields) -> io::Result<()> {
    match (fields.take(MAGIC.len()), fields.u32()) {
        (Some(MAGIC), Some(VERSION)) => Ok(()),
        (Some(MAGIC), Some(version)) => Err(io::Error::other(format!(
            "its handover protocol has version {version}, and ours has {VERSION}; restart instead"
        ))),
        _ => Err(malformed()),
    }
}

/// Differs between two servers if their programs or their settings do.
pub fn identity(config: &Config) -> Vec<u8> {
    let program = std::fs::metadata("/proc/self/exe").ok();
    let program = program.map(|it| (it.dev(), it.ino(), it.mtime(), it.mtime_nsec()));
    let password = config.login.as_ref().map_or(&[][..], |login| &login.password);
    [format!("{program:?}\n{}", config.as_file()).as_bytes(), password].concat()
}

/// The part that stays the same while a server runs.
#[derive(Clone, Debug, PartialEq)]
pub struct Terms {
    /// The time since boot at which its uptime was zero.
    pub started_ms: u64,
    pub max_connections: usize,
    /// How often it feeds systemd's watchdog, or zero.
    pub feeding_ms: u64,
    pub identity: Vec<u8>,
}

#[derive(Debug, PartialEq)]
pub struct Offer {
    pub terms: Terms,
    /// The time since boot at which it was made.
    pub made_ms: u64,
    /// A byte for each descriptor that comes with it.
    pub roles: Vec<u8>,
}

impl Offer {
    pub fn encode(&self) -> Vec<u8> {
        let mut body = greeting();
        body.push_u64(self.terms.started_ms);
        body.push_u64(self.made_ms);
        body.push_u64(self.terms.feeding_ms);
        body.push_u32(self.terms.max_connections as u32);
        body.push_string(&self.terms.identity);
        body.push_string(&self.roles);
        body
    }

    pub fn decode(body: &[u8]) -> io::Result<Offer> {
        let fields = &mut Fields(body);
        check_greeting(fields)?;
        let mut decode = || {
            let (started_ms, made_ms, feeding_ms) = (fields.u64()?, fields.u64()?, fields.u64()?);
            let (max_connections, identity) = (fields.u32()? as usize, fields.string()?.into());
            let terms = Terms { started_ms, max_connections, feeding_ms, identity };
            Some(Offer { terms, made_ms, roles: fields.string()?.into() })
        };
        decode().ok_or_else(malformed)
    }
}
