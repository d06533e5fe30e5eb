//! `-u`: giving up root.

use std::ffi::CString;

use nix::errno::Errno;
use nix::unistd::{self, Gid, Uid, User};

use crate::server::error::{Context, StartError};

/// `wanted` is a name or a uid.
pub fn find(wanted: &str) -> (Option<User>, Option<Uid>) {
    let uid = wanted.parse().ok().filter(|&uid| uid != u32::MAX).map(Uid::from_raw);
    let named = User::from_name(wanted).ok().flatten();
    let user = named.or_else(|| User::from_uid(uid?).ok().flatten());
    let uid = user.as_ref().map(|user| user.uid).or(uid);
    (user, uid)
}

/// Anyone but root stays who they are, as in memcached.
pub fn become_user(wanted: &str, notices: &mut Vec<String>) -> Result<(), StartError> {
    let flag = format!("-u {}", wanted.escape_debug());
    let (user, uid) = find(wanted);
    if !unistd::geteuid().is_root() && !unistd::getuid().is_root() {
        if uid != Some(unistd::geteuid()) {
            notices.push(format!("{flag} is ignored, as only root can change user"));
        }
        return Ok(());
    }
    let uid = uid.ok_or("no such user").context(&flag)?;
    // Even a call that would change nothing is fatal under a filter such as our unit's.
    if [unistd::getuid(), unistd::geteuid()] == [uid; 2] {
        return Ok(());
    }
    // A uid without an account gets the group of the same number, rather than keep root's.
    let gid = user.as_ref().map_or(Gid::from_raw(uid.as_raw()), |user| user.gid);
    let groups = match user.and_then(|user| CString::new(user.name).ok()) {
        Some(name) => unistd::initgroups(&name, gid),
        None => unistd::setgroups(&[]),
    };
    match groups {
        // As in a rootless container.
        Err(Errno::EPERM) => {
            notices.push(format!("warning: {flag}: cannot set the supplementary groups"))
        }
        set => set.context(&flag)?,
    }
    unistd::setgid(gid).and_then(|()| unistd::setuid(uid)).context(&flag)
}
