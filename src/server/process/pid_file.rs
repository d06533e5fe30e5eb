//! `-P`: the file that holds the process id.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Once written, it is removed when dropped, unless a successor has written it since.
pub struct PidFile {
    path: PathBuf,
    file: Option<File>,
    is_ours: bool,
}

/// Leaves the contents: they may name a running server, if this start fails.
fn open(path: &Path) -> io::Result<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    OpenOptions::new().write(true).create(true).truncate(false).custom_flags(flags).open(path)
}

/// A file that another user left in our folder is replaced.
fn open_or_replace(path: &Path) -> io::Result<File> {
    open(path).or_else(|error| match error.kind() {
        ErrorKind::PermissionDenied if fs::remove_file(path).is_ok() => open(path),
        _ => Err(error),
    })
}

impl PidFile {
    /// Comes before the change of user, and opens the file only if nobody but root could make it.
    pub fn reserve(path: &Path) -> PidFile {
        let folder = fs::metadata(path.with_file_name("."));
        let needs_root = folder.is_ok_and(|folder| folder.uid() == 0 && folder.mode() & 0o022 == 0);
        let file = needs_root.then(|| open(path).ok()).flatten();
        let metadata = file.as_ref().and_then(|file| file.metadata().ok());
        let is_ours = metadata.is_some_and(|metadata| metadata.is_file() && metadata.len() == 0);
        PidFile { path: path.into(), file, is_ours }
    }

    /// As in memcached, a failure is only a warning.
    pub fn write(&mut self) -> Result<(), String> {
        let file = self.file.take().map_or_else(|| open_or_replace(&self.path), Ok);
        let line = format!("{}\n", std::process::id());
        file.and_then(|mut file| file.set_len(0).and_then(|()| file.write_all(line.as_bytes())))
            .map(|()| self.is_ours = true)
            .map_err(|error| format!("warning: cannot write the pid file {:?}: {error}", self.path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let is_anothers =
            |text: String| text.trim().parse().is_ok_and(|pid: u32| pid != std::process::id());
        if self.is_ours && !fs::read_to_string(&self.path).is_ok_and(is_anothers) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
