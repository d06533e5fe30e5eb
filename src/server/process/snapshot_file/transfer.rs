//! Moves a snapshot's bytes through the page cache, and tells the caller that it is going on.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Read};
use std::ops::ControlFlow;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};

use crate::limits::MIB;
use crate::store::snapshot::Destination;

/// Called every few megabytes. `Break` stops a load, but not a save.
pub type Progress<'a> = &'a mut dyn FnMut() -> ControlFlow<()>;

const STEP_BYTES: u64 = 8 * MIB as u64;
/// Small against the smallest caches, as on a RAM disk this much is held twice.
const HOLE_STEP_BYTES: u64 = MIB as u64;
/// Stays in a file that is used up, so that it is still known as ours.
const KEPT_BYTES: u64 = 4096;

/// The items take the memory that their file gives up, so none is needed twice.
#[derive(Clone, Copy, PartialEq)]
pub enum Behind {
    DropFromCache,
    /// For a RAM disk, where the cache is all that there is of the file.
    PunchHoles,
}

pub struct Reader<'a> {
    file: File,
    behind: Behind,
    progress: Progress<'a>,
    read: u64,
    next_step: u64,
    pub was_stopped: bool,
}

impl Reader<'_> {
    pub fn new(file: File, behind: Behind, progress: Progress) -> Reader {
        Reader { file, behind, progress, read: 0, next_step: 0, was_stopped: false }
    }

    /// A failure costs only memory.
    fn give_up(&self, end: u64) {
        let _ = match self.behind {
            Behind::DropFromCache => {
                posix_fadvise(&self.file, 0, end as _, PosixFadviseAdvice::POSIX_FADV_DONTNEED)
            }
            Behind::PunchHoles => {
                let hole =
                    FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
                fallocate(&self.file, hole, KEPT_BYTES as _, (end - KEPT_BYTES) as _)
            }
        };
    }
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.read >= self.next_step {
            self.was_stopped = (self.progress)().is_break();
            if self.was_stopped {
                return Err(io::Error::other("the load was stopped"));
            }
            if self.next_step > 0 {
                self.give_up(self.next_step);
            }
            let step = if self.behind == Behind::PunchHoles { HOLE_STEP_BYTES } else { STEP_BYTES };
            self.next_step = (self.read + 1).next_multiple_of(step);
        }
        let most = buffer.len().min((self.next_step - self.read) as usize);
        self.file.read(&mut buffer[..most]).inspect(|&read| self.read += read as u64)
    }
}

pub struct Writer<'a> {
    file: File,
    progress: Progress<'a>,
    written: u64,
    next_step: u64,
}

impl Writer<'_> {
    pub fn new(file: File, progress: Progress) -> Writer {
        Writer { file, progress, written: 0, next_step: STEP_BYTES }
    }

    /// Waits for the disk step by step, as a slow one may still have gigabytes to write.
    pub fn sync(mut self) -> io::Result<()> {
        for offset in (0..self.written).step_by(STEP_BYTES as usize) {
            self.sync_range(offset, STEP_BYTES, libc::SYNC_FILE_RANGE_WAIT_BEFORE)?;
            self.note_progress();
        }
        self.file.sync_all()
    }

    /// A length of zero reaches the end. A write error is reported once only, so it must not be
    /// left for `sync_all` to find.
    fn sync_range(&self, offset: u64, bytes: u64, flags: libc::c_uint) -> io::Result<()> {
        // SAFETY: the call takes no pointer, and the descriptor is open.
        let result =
            unsafe { libc::sync_file_range(self.file.as_raw_fd(), offset as _, bytes as _, flags) };
        let error = io::Error::last_os_error();
        let is_unavailable =
            matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM | libc::EOPNOTSUPP));
        if result == 0 || is_unavailable { Ok(()) } else { Err(error) }
    }
}

impl Destination for Writer<'_> {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)?;
        self.written += bytes.len() as u64;
        if self.written >= self.next_step {
            self.next_step += STEP_BYTES;
            // The disk works while the rest is prepared.
            self.sync_range(0, 0, libc::SYNC_FILE_RANGE_WRITE)?;
            self.note_progress();
        }
        Ok(())
    }

    fn note_progress(&mut self) {
        let _ = (self.progress)();
    }
}
