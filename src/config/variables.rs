//! The `MEMCACHED_` variables by which Bitnami's image is set up.
//!
//! One that asks for protection is honoured, or the start fails. Any other that is not honoured
//! gets a warning. No message shows a password.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::arguments::{Arguments, left_out};
use super::environment::Environment;
use super::error::FlagError;
use super::settings::{Config, Login};
use crate::common::{small_file, text_file};

const USERNAME: &str = "MEMCACHED_USERNAME";
const PASSWORD: &str = "MEMCACHED_PASSWORD";
const LISTEN_ADDRESS: &str = "MEMCACHED_LISTEN_ADDRESS";
const EXTRA_FLAGS: &str = "MEMCACHED_EXTRA_FLAGS";
const NUMBERS: [(&str, &str); 4] = [
    ("MEMCACHED_PORT_NUMBER", "-p"),
    ("MEMCACHED_CACHE_SIZE", "-m"),
    ("MEMCACHED_MAX_CONNECTIONS", "-c"),
    ("MEMCACHED_MAX_ITEM_SIZE", "-I"),
];
const DEFAULT_USER: &[u8] = b"root";

/// Words by which the name of a variable that we do not know asks for protection.
const LOGIN_WORDS: [&str; 6] = ["AUTH", "AUTHENTICATION", "PASS", "PASSWD", "PASSWORD", "SASL"];
const TLS_WORDS: [&str; 2] = ["SSL", "TLS"];

/// Those that have not been taken yet. None is empty.
pub struct Variables<'a>(BTreeMap<&'a str, &'a [u8]>);

impl<'a> Variables<'a> {
    pub fn of(environment: &'a Environment) -> Variables<'a> {
        let all = environment.memcached_variables.iter();
        let all = all.map(|(name, value)| (name.as_str(), value.as_bytes()));
        Variables(all.filter(|(name, value)| !value.is_empty() && !is_link(name, value)).collect())
    }

    /// They count as the start of the command line.
    pub fn add_flags(&mut self, given: &mut Arguments) -> Result<(), FlagError> {
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        if let Some(flags) = self.take(EXTRA_FLAGS)?.map(text) {
            given
                .add_variable(EXTRA_FLAGS, flags.split_whitespace().map(String::from).collect())?;
        }
        if let Some(addresses) = self.take(LISTEN_ADDRESS)?.map(text) {
            given.add_variable(LISTEN_ADDRESS, vec!["-l".into(), addresses])?;
        }
        for (name, flag) in NUMBERS {
            let value = self.take(name).unwrap_or_else(|error| {
                given.notices.push(left_out(&error));
                self.0.remove(name).map(Vec::from)
            });
            if let Some(value) = value.map(text) {
                given.add_variable(name, vec![flag.into(), value])?;
            }
        }
        Ok(())
    }

    /// An error is a login that was asked for, and cannot be had.
    pub fn login(&mut self) -> Result<Option<Login>, FlagError> {
        let names_a_file = self.0.contains_key(format!("{PASSWORD}_FILE").as_str());
        let (user, password) = (self.take(USERNAME), self.take(PASSWORD));
        match (user?, password?) {
            (user, Some(password)) => {
                Ok(Some(Login { user: user.unwrap_or(DEFAULT_USER.into()), password }))
            }
            _ if names_a_file => Err(FlagError::Combination(
                "the file of MEMCACHED_PASSWORD_FILE is empty, so anyone could connect",
            )),
            (Some(_), None) => Err(FlagError::Combination(
                "MEMCACHED_USERNAME needs MEMCACHED_PASSWORD; unset it to serve without a login",
            )),
            (None, None) => Ok(None),
        }
    }

    /// Warns of those that are left, unless one asks for protection that `config` lacks.
    pub fn account_for_the_rest(self, config: &mut Config) -> Result<(), FlagError> {
        for (name, value) in self.0 {
            let is_off =
                [&b"0"[..], b"false", b"no", b"off"].contains(&&*value.to_ascii_lowercase());
            let asks =
                |words: &[&str]| !is_off && name.split('_').any(|word| words.contains(&word));
            let name = name.escape_debug();
            let missing = if asks(&TLS_WORDS) {
                config.tls.is_none().then_some("TLS: give -Z")
            } else {
                let lacks_login = asks(&LOGIN_WORDS) && !config.requires_login();
                lacks_login.then_some("a login: set MEMCACHED_PASSWORD or give -Y")
            };
            if let Some(missing) = missing {
                return Err(FlagError::Variable(format!(
                    "{name} is unknown, and seems to ask for {missing}, or else unset it"
                )));
            }
            config.notices.push(format!("warning: {name} has no effect"));
        }
        Ok(())
    }

    /// `NAME_FILE` names a file with the value, and overrides `NAME`. After an error, `NAME` is left.
    fn take(&mut self, name: &str) -> Result<Option<Vec<u8>>, FlagError> {
        let Some(path) = self.0.remove(format!("{name}_FILE").as_str()) else {
            return Ok(self.0.remove(name).map(Vec::from));
        };
        let path = Path::new(OsStr::from_bytes(path));
        // The path is not shown, as a slip may have put the secret there.
        let file = small_file::read(path, small_file::MAX_TEXT_BYTES).map_err(|error| {
            FlagError::Variable(format!("cannot read the file of {name}_FILE: {error}"))
        })?;
        self.0.remove(name);
        let mut value = text_file::decode(&file).map_or(file, String::into_bytes);
        while value.pop_if(|byte| matches!(byte, b'\r' | b'\n')).is_some() {}
        Ok(Some(value).filter(|value| !value.is_empty()))
    }
}

/// Kubernetes tells every pod of a service named `memcached` or `memcached-x` by such variables.
fn is_link(name: &str, value: &[u8]) -> bool {
    let has_port_number = |(_, rest): (&str, &str)| rest.starts_with(|c: char| c.is_ascii_digit());
    name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || name.rsplit_once("_PORT_").is_some_and(has_port_number)
        || (name.ends_with("_PORT") && memchr::memmem::find(value, b"://").is_some())
}
