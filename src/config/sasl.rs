//! Finds the users of `-S` where memcached and Cyrus SASL look for them.

use std::io;
use std::path::{Path, PathBuf};

use super::environment::Environment;
use super::error::FlagError;
use crate::common::{small_file, text_file};

fn read(path: &Path) -> io::Result<Vec<u8>> {
    small_file::read(path, small_file::MAX_TEXT_BYTES)
}

/// The `NAME: VALUE` lines of memcached.conf.
struct SaslSettings(Vec<(usize, String)>);

impl SaslSettings {
    fn read(path: &Path) -> Option<SaslSettings> {
        let file = read(&path.join("memcached.conf")).or_else(|_| read(path)).ok()?;
        text_file::lines(&file).ok().map(SaslSettings)
    }

    fn get(&self, wanted: &str) -> Option<&str> {
        let mut pairs = self.0.iter().filter_map(|(_, line)| line.split_once(':'));
        pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted)).map(|pair| pair.1.trim())
    }
}

/// Returns a file of `USER:PASSWORD` lines.
pub fn users_file(
    environment: &Environment,
    notices: &mut Vec<String>,
) -> Result<PathBuf, FlagError> {
    let settings = environment.sasl_settings.iter().find_map(|path| SaslSettings::read(path));
    let setting = |name| settings.as_ref()?.get(name);
    let is_plain = |mechanism: &str| mechanism.eq_ignore_ascii_case("plain");
    if setting("mech_list").is_some_and(|list| !list.split_whitespace().any(is_plain)) {
        notices.push(
            "warning: mech_list leaves out PLAIN, but there is no other SASL mechanism: passwords \
             travel in the clear unless TLS is on"
                .into(),
        );
    }
    if let Some(file) = &environment.sasl_passwords {
        return Ok(file.clone());
    }
    match setting("sasldb_path").map(PathBuf::from).or(environment.sasl_database.clone()) {
        Some(path) if read(&path).is_ok_and(|file| text_file::decode(&file).is_ok()) => Ok(path),
        database => Err(FlagError::NoSaslUsers { database }),
    }
}
