//! What decides the settings beside the command line.

use std::env;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::memory::Memory;

/// Where memcached has Cyrus SASL look.
const SASL_FOLDERS: &str = "/etc/sasl:/etc/sasl2";
const SASL_DATABASE: &str = "/etc/sasldb2";

/// The default is empty, so that parsing reads no file.
#[derive(Default)]
pub struct Environment {
    /// `EBBCACHE_OPTIONS`
    pub options: Vec<u8>,
    /// `EBBCACHE_LISTEN`
    pub listen: String,
    /// `MEMCACHED_PORT_FILENAME`
    pub port_file: Option<PathBuf>,
    /// `MEMCACHED_SASL_PWDB`
    pub sasl_passwords: Option<PathBuf>,
    /// `SASL_CONF_PATH`: each is a memcached.conf, or its folder.
    pub sasl_settings: Vec<PathBuf>,
    /// The database that Cyrus SASL uses unless told otherwise, if it exists.
    pub sasl_database: Option<PathBuf>,
    pub memory: Memory,
}

impl Environment {
    pub fn of_process() -> Environment {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        let sasl_settings = variable("SASL_CONF_PATH").unwrap_or_else(|| SASL_FOLDERS.into());
        Environment {
            options: variable("EBBCACHE_OPTIONS").unwrap_or_default().into_vec(),
            listen: variable("EBBCACHE_LISTEN").unwrap_or_default().to_string_lossy().into(),
            port_file: variable("MEMCACHED_PORT_FILENAME").map(PathBuf::from),
            sasl_passwords: variable("MEMCACHED_SASL_PWDB").map(PathBuf::from),
            sasl_settings: env::split_paths(&sasl_settings).collect(),
            sasl_database: Some(PathBuf::from(SASL_DATABASE)).filter(|path| path.exists()),
            ..Environment::without_variables()
        }
    }

    /// For a server inside a program whose variables are not meant for it.
    pub fn without_variables() -> Environment {
        Environment { memory: Memory::of_process(), ..Environment::default() }
    }
}
