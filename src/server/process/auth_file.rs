//! The file of `-Y` or `-S`.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::server::error::{Context, StartError};
use crate::service::Credentials;

pub fn read_credentials(path: &Path) -> Result<Credentials, StartError> {
    let task = format!("cannot use the auth file {path:?}");
    let users = Credentials::parse(&std::fs::read(path).context(&task)?).context(&task)?;
    Ok(users.on_host(nix::unistd::gethostname().context(&task)?.as_bytes()))
}
