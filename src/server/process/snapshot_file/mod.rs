//! The file of `-e`. It exists only while no server has newer data, so a crash cannot bring back
//! a value that was overwritten or deleted.

#[cfg(test)]
mod tests;
mod transfer;

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read};
use std::ops::ControlFlow;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::common::time::Deadline;
use crate::server::error::{Context, Exit, StartError};
use crate::store::Store;
use crate::store::snapshot::{LoadError, Loaded, MAGIC, Restored, check_ending};
use transfer::{Progress, Reader, Writer};

pub struct SnapshotFile {
    path: PathBuf,
    /// Keeps a second server away, whose save would outdate ours.
    _lock: File,
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn unless_missing(result: io::Result<()>) -> io::Result<()> {
    result
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

fn is_taken(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    options
}

/// Renames a file to the first of `FILE.bad`, `FILE.bad.1` and so on that is free.
///
/// memcached's `FILE.meta` goes along. Left behind, it would vouch for whatever a later memcached
/// found under the old name.
fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let suffixes = std::iter::once(".bad".into()).chain((1u64..).map(|n| format!(".bad.{n}")));
    let mut names = suffixes.map(|suffix: String| with_suffix(path, &suffix));
    let meta = |path: &Path| with_suffix(path, ".meta");
    let aside = names.find(|name| !is_taken(name) && !is_taken(&meta(name))).expect("no end");
    unless_missing(fs::rename(meta(path), meta(&aside)))?;
    fs::rename(path, &aside).map(|()| aside)
}

/// Frees a name, and keeps what was there unless it is the beginning of a snapshot.
fn vacate(path: &Path) -> io::Result<()> {
    let Ok(metadata) = path.symlink_metadata() else { return Ok(()) };
    let mut start = Vec::new();
    let is_ours = metadata.is_file()
        && File::open(path).and_then(|file| file.take(8).read_to_end(&mut start)).is_ok()
        && MAGIC.starts_with(&start);
    if is_ours {
        return fs::remove_file(path);
    }
    let aside = set_aside(path)?;
    log::warn!("warning: {path:?} is not ours, and is kept as {aside:?}");
    Ok(())
}

impl SnapshotFile {
    pub fn lock(path: &Path) -> Result<SnapshotFile, StartError> {
        // Through a link, it is the target that must go at start-up and be replaced at the end.
        let path = fs::read_link(path)
            .map_or_else(|_| path.into(), |target| path.with_file_name("").join(target));
        let lock = private().create(true).open(with_suffix(&path, ".lock"));
        let lock = lock.context(format_args!("cannot write beside the snapshot {path:?}"))?;
        let in_use =
            |_| StartError::new(format_args!("another server is using the snapshot {path:?}"));
        lock.try_lock().map_err(in_use)?;
        Ok(SnapshotFile { path, _lock: lock })
    }

    /// Fills an empty store, or leaves it empty and sets the file aside.
    ///
    /// After an error, or a `Break` that `progress` asked for, the file is as it was, and the store
    /// must be neither served nor saved.
    pub fn load_into(
        &self,
        store: &mut Store,
        progress: Progress,
    ) -> Result<ControlFlow<(), Restored>, StartError> {
        let (path, draft) = (&self.path, self.draft());
        vacate(&draft).context(format_args!("cannot remove {draft:?}"))?;
        let task = format!("cannot load the snapshot {path:?}");
        let nothing = Ok(ControlFlow::Continue(Restored::default()));
        match fs::metadata(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return nothing,
            Ok(metadata) if !metadata.is_file() => {
                return Err("it is not a regular file").context(task);
            }
            // As `touch` and `mktemp` leave it.
            Ok(metadata) if metadata.len() == 0 => return nothing,
            _ => {}
        }
        let file = File::open(path).map_err(LoadError::Io);
        let file = file.and_then(|file| check_ending(&file).map(|()| file));
        let loaded = match file.map(|file| Reader::new(file, progress)) {
            Ok(mut reader) => match store.load(&mut reader) {
                _ if reader.was_stopped => return Ok(ControlFlow::Break(())),
                loaded => loaded,
            },
            Err(error) => Err(error),
        };
        match loaded {
            Ok(Loaded { items, expired, left_out }) => {
                log::info!(
                    "loaded {items} items from {path:?}; {expired} had expired, and {left_out} were left out to fit -m and -I"
                );
                Ok(ControlFlow::Continue(Restored { items, was_set_aside: false }))
            }
            Err(error @ LoadError::Newer { .. }) => Err(StartError::with_exit(
                Exit::NewerSnapshot,
                format_args!("{task}: {error}; move it away to start empty"),
            )),
            // memcached's file is private to its user. Any other error says nothing of the file.
            Err(LoadError::Io(error)) if error.kind() != io::ErrorKind::PermissionDenied => {
                Err(error).context(task)
            }
            Err(error) => {
                store.flush(Deadline::PAST);
                let aside = set_aside(path)
                    .context(format_args!("{task}: {error}; and cannot rename it"))?;
                log::warn!(
                    "warning: {task}: {error}; it is kept as {aside:?}, and the cache starts empty"
                );
                Ok(ControlFlow::Continue(Restored { items: 0, was_set_aside: true }))
            }
        }
    }

    /// Must be done before the first request is served.
    pub fn retire(&self) -> Result<(), StartError> {
        let removed = vacate(&self.path).and_then(|()| self.sync_directory());
        removed.context(format_args!("cannot remove the loaded snapshot {:?}", self.path))
    }

    pub fn save(self, store: &Store, progress: Progress) -> Result<(), StartError> {
        let (draft, task) = (self.draft(), format!("cannot save the snapshot {:?}", self.path));
        let file = vacate(&draft).and_then(|()| private().create_new(true).open(&draft));
        let mut writer = Writer::new(file.context(&task)?, progress);
        let saved = store.save(&mut writer).and_then(|items| {
            writer.sync()?;
            vacate(&self.path)?;
            fs::rename(&draft, &self.path)?;
            self.sync_directory().map(|()| items)
        });
        let items = saved.inspect_err(|_| drop(fs::remove_file(&draft))).context(task)?;
        log::info!("saved {items} items to {:?}", self.path);
        Ok(())
    }

    fn draft(&self) -> PathBuf {
        with_suffix(&self.path, ".tmp")
    }

    fn sync_directory(&self) -> io::Result<()> {
        File::open(self.path.with_file_name("."))?.sync_all()
    }
}
