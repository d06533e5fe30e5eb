//! The users, from the file of `-Y` or `-S`, or from `MEMCACHED_PASSWORD`.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::common::small_file;
use crate::config::{Config, Login};
use crate::server::error::{Context, StartError};
use crate::service::Credentials;

/// None if no login is required.
pub fn credentials_for(config: &Config) -> Result<Option<Credentials>, StartError> {
    if let Some(Login { user, password }) = &config.login {
        let task = "cannot use MEMCACHED_USERNAME and MEMCACHED_PASSWORD";
        return on_this_host(Credentials::of_one(user, password).context(task)?).map(Some);
    }
    config.auth_file.as_deref().map(read_credentials).transpose()
}

pub fn read_credentials(path: &Path) -> Result<Credentials, StartError> {
    let task = format!("cannot use the auth file {path:?}");
    let file = small_file::read(path, small_file::MAX_TEXT_BYTES).context(&task)?;
    on_this_host(Credentials::parse(&file).context(&task)?)
}

fn on_this_host(users: Credentials) -> Result<Credentials, StartError> {
    Ok(users.on_host(nix::unistd::gethostname().context("cannot get the host's name")?.as_bytes()))
}
