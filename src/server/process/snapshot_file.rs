//! The file of `-e`. It exists only while no server has newer data, so a crash cannot bring back
//! a value that was overwritten or deleted.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::store::Store;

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

fn remove_if_present(path: &Path) -> io::Result<()> {
    fs::remove_file(path)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    options
}

impl SnapshotFile {
    pub fn lock(path: &Path) -> Result<SnapshotFile, String> {
        // Through a link, it is the target that must go at start-up and be replaced at the end.
        let path = fs::read_link(path)
            .map_or_else(|_| path.into(), |target| path.with_file_name("").join(target));
        let lock = private().create(true).open(with_suffix(&path, ".lock"));
        let lock =
            lock.map_err(|error| format!("cannot write beside the snapshot {path:?}: {error}"))?;
        lock.try_lock().map_err(|_| format!("another server is using the snapshot {path:?}"))?;
        Ok(SnapshotFile { path, _lock: lock })
    }

    pub fn load_into(&self, store: &mut Store) -> Result<(), String> {
        let path = &self.path;
        let loaded = match fs::metadata(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            Ok(metadata) if !metadata.is_file() => {
                Err(io::Error::other("it is not a regular file"))
            }
            // As `touch` and `mktemp` leave it.
            Ok(metadata) if metadata.len() == 0 => return Ok(()),
            _ => File::open(path).and_then(|file| store.load(file)),
        };
        let loaded = loaded.map_err(|error| {
            format!("cannot load the snapshot {path:?}: {error}; move it away to start empty")
        })?;
        log::info!(
            "loaded {} items from {path:?}; {} had expired, and {} were left out to fit -m and -I",
            loaded.items,
            loaded.expired,
            loaded.left_out
        );
        Ok(())
    }

    /// Must be done before the first request is served.
    pub fn retire(&self) -> Result<(), String> {
        let removed = remove_if_present(&self.path).and_then(|()| self.sync_directory());
        removed
            .map_err(|error| format!("cannot remove the loaded snapshot {:?}: {error}", self.path))
    }

    pub fn save(self, store: &Store) -> Result<(), String> {
        let draft = with_suffix(&self.path, ".tmp");
        let save = || {
            remove_if_present(&draft)?;
            let file = private().create_new(true).open(&draft)?;
            let items = store.save(&file)?;
            file.sync_all()?;
            fs::rename(&draft, &self.path)?;
            self.sync_directory().map(|()| items)
        };
        let items = save().map_err(|error| {
            let _ = fs::remove_file(&draft);
            format!("cannot save the snapshot {:?}: {error}", self.path)
        })?;
        log::info!("saved {items} items to {:?}", self.path);
        Ok(())
    }

    fn sync_directory(&self) -> io::Result<()> {
        File::open(self.path.with_file_name("."))?.sync_all()
    }
}
