//! The file of `-e`. It exists only while no server has newer data, so a crash cannot bring back
//! a value that was overwritten or deleted.

#[cfg(test)]
mod tests;
mod transfer;

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read};
use std::ops::ControlFlow;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};

use crate::common::time::Deadline;
use crate::server::error::{Context, Exit, StartError};
use crate::store::Store;
use crate::store::snapshot::{LoadError, Loaded, MAGIC, Restored, check_ending, check_sum};
use transfer::{Behind, Progress, Reader, Writer};

pub struct SnapshotFile {
    path: PathBuf,
    /// There the file takes memory, so the load uses it up.
    pub is_on_ram_disk: bool,
    /// Keeps a second server away, whose save would outdate ours.
    pub lock: File,
    /// The lock is a predecessor's. A file that is there now is its save, as it was stopped.
    is_inherited: bool,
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

/// Frees a name, and keeps what was there unless it is the beginning of a snapshot. True if it was.
fn vacate(path: &Path) -> io::Result<bool> {
    let Ok(metadata) = path.symlink_metadata() else { return Ok(false) };
    let mut start = Vec::new();
    let is_ours = metadata.is_file()
        && File::open(path).and_then(|file| file.take(8).read_to_end(&mut start)).is_ok()
        && MAGIC.starts_with(&start);
    if is_ours {
        return fs::remove_file(path).map(|()| true);
    }
    let aside = set_aside(path)?;
    log::warn!("warning: {path:?} is not ours, and is kept as {aside:?}");
    Ok(false)
}

impl SnapshotFile {
    /// A predecessor's lock serves, if it is on the same file.
    pub fn lock(path: &Path, offered: Option<File>) -> Result<SnapshotFile, StartError> {
        // Through a link, it is the target that must go at start-up and be replaced at the end.
        let path = fs::read_link(path)
            .map_or_else(|_| path.into(), |target| path.with_file_name("").join(target));
        let lock = private().create(true).open(with_suffix(&path, ".lock"));
        let lock = lock.context(format_args!("cannot write beside the snapshot {path:?}"))?;
        let place = |file: &File| file.metadata().ok().map(|it| (it.dev(), it.ino()));
        let inherited = offered.filter(|offered| place(offered) == place(&lock));
        let (is_inherited, lock) = (inherited.is_some(), inherited.unwrap_or(lock));
        let in_use =
            |_| StartError::new(format_args!("another server is using the snapshot {path:?}"));
        lock.try_lock().map_err(in_use)?;
        let is_on_ram_disk = fstatfs(&lock).is_ok_and(|disk| disk.filesystem_type() == TMPFS_MAGIC);
        Ok(SnapshotFile { path, is_on_ram_disk, lock, is_inherited })
    }

    /// Fills an empty store, or leaves it empty and sets the file aside.
    ///
    /// After an error, or a `Break` that `progress` asked for, the store must be neither served
    /// nor saved. The file is then as it was, unless it is on a RAM disk.
    pub fn load_into(
        &self,
        store: &mut Store,
        progress: Progress,
    ) -> Result<ControlFlow<(), Restored>, StartError> {
        let (path, draft) = (&self.path, self.draft());
        if vacate(&draft).context(format_args!("cannot remove {draft:?}"))? {
            log::warn!(
                "warning: the last server did not finish with {draft:?}, so those items are lost; \
                 was it killed, for lack of memory or time?"
            );
        }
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
        let file = self.open(progress);
        let loaded = match file.map(|(file, behind)| Reader::new(file, behind, progress)) {
            Ok(mut reader) => match store.load(&mut reader) {
                _ if reader.was_stopped => return Ok(ControlFlow::Break(())),
                loaded => loaded,
            },
            Err(error) => Err(error),
        };
        match loaded {
            Ok(Loaded { items, expired, left_out, is_downtime_unknown }) => {
                if is_downtime_unknown {
                    log::warn!(
                        "warning: the clock is behind the time at which {path:?} was saved, so the \
                         time spent down is unknown; {expired} items that may have expired are left out"
                    );
                }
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
                let aside = set_aside(if is_taken(&draft) { &draft } else { path })
                    .context(format_args!("{task}: {error}; and cannot rename it"))?;
                let cost = if self.is_on_ram_disk { ", where it takes memory" } else { "" };
                log::warn!(
                    "warning: {task}: {error}; it is kept as {aside:?}{cost}, and the cache starts empty"
                );
                Ok(ControlFlow::Continue(Restored { items: 0, was_set_aside: true }))
            }
        }
    }

    /// A file that is to be used up is checked first, and goes back to being the draft.
    fn open(&self, progress: Progress) -> Result<(File, Behind), LoadError> {
        let file = File::open(&self.path).map_err(LoadError::Io)?;
        check_ending(&file)?;
        // Under another name, it is somebody's copy.
        if self.is_on_ram_disk
            && file.metadata().is_ok_and(|metadata| metadata.nlink() == 1)
            && let Ok(writable) = private().read(true).open(&self.path)
            && check_sum(&file, &mut || _ = progress())?
        {
            fs::rename(&self.path, self.draft()).map_err(LoadError::Io)?;
            return Ok((writable, Behind::PunchHoles));
        }
        Ok((file, Behind::DropFromCache))
    }

    /// Must be done before the first request is served.
    pub fn retire(&self) -> Result<(), StartError> {
        if self.is_inherited {
            return Ok(());
        }
        let removed = vacate(&self.path).and_then(|_| vacate(&self.draft()));
        let removed = removed.and_then(|_| self.sync_directory());
        removed.context(format_args!("cannot remove the loaded snapshot {:?}", self.path))
    }

    pub fn save(self, store: Store, progress: Progress) -> Result<(), StartError> {
        // The first touch of the disk may stall already.
        let _ = progress();
        let (draft, task) = (self.draft(), format!("cannot save the snapshot {:?}", self.path));
        let file = vacate(&draft).and_then(|_| private().create_new(true).open(&draft));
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
