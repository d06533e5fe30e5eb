//! What decides the settings beside the command line.

use std::collections::BTreeMap;
use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::memory::Memory;

/// Where memcached has Cyrus SASL look.
const SASL_FOLDERS: &str = "/etc/sasl:/etc/sasl2";
const SASL_DATABASE: &str = "/etc/sasldb2";
/// Bitnami's image requires a login if this exists, as it may in a volume.
const BITNAMI_SASL_DATABASE: &str = "/opt/bitnami/memcached/conf/sasl2/memcachedsasldb";

/// The default is empty, so that parsing reads no file.
#[derive(Clone, Default)]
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
    /// That database asks for logins, even without `-S`.
    pub implies_sasl: bool,
    /// Those that begin with `MEMCACHED_`, and are not named above.
    pub memcached_variables: BTreeMap<String, OsString>,
    /// The program was started under that name.
    pub is_named_memcached: bool,
    pub memory: Memory,
    /// Whether `--config` may be used.
    pub has_files: bool,
}

impl Environment {
    pub const VARIABLES: [&str; 5] = [
        "EBBCACHE_OPTIONS",
        "EBBCACHE_LISTEN",
        "MEMCACHED_PORT_FILENAME",
        "MEMCACHED_SASL_PWDB",
        "SASL_CONF_PATH",
    ];

    pub fn of_process() -> Environment {
        let existing = |path| Some(PathBuf::from(path)).filter(|path| path.exists());
        let bitnami_database = existing(BITNAMI_SASL_DATABASE);
        let variables = env::vars_os().map(|(name, value)| (name.to_string_lossy().into(), value));
        let is_another = |(name, _): &(String, OsString)| {
            name.starts_with("MEMCACHED_") && !Environment::VARIABLES.contains(&name.as_str())
        };
        let program = env::args_os().next().unwrap_or_default();
        let mut environment = Environment {
            implies_sasl: bitnami_database.is_some(),
            sasl_database: bitnami_database.or_else(|| existing(SASL_DATABASE)),
            memcached_variables: variables.filter(is_another).collect(),
            is_named_memcached: Path::new(&program).ends_with("memcached"),
            ..Environment::without_variables()
        };
        for name in Environment::VARIABLES {
            environment.set(name, env::var_os(name).unwrap_or_default());
        }
        environment
    }

    /// Takes one of [`Environment::VARIABLES`]. An empty value is none.
    pub fn set(&mut self, name: &str, value: OsString) {
        let path = Some(PathBuf::from(&value)).filter(|_| !value.is_empty());
        match name {
            // A file adds to the defaults that a unit has put there.
            "EBBCACHE_OPTIONS" => self.options.extend(value.into_vec().into_iter().chain(*b"\n")),
            "EBBCACHE_LISTEN" => self.listen = value.to_string_lossy().into(),
            "MEMCACHED_PORT_FILENAME" => self.port_file = path,
            "MEMCACHED_SASL_PWDB" => self.sasl_passwords = path,
            _ => {
                self.sasl_settings =
                    env::split_paths(&path.unwrap_or(SASL_FOLDERS.into())).collect()
            }
        }
    }

    /// For a server inside a program whose variables are not meant for it.
    pub fn without_variables() -> Environment {
        Environment { memory: Memory::of_process(), has_files: true, ..Environment::default() }
    }
}
