//! A snapshot on a RAM disk, where the file takes memory too.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::Signal::SIGTERM;
use tempfile::{TempDir, tempdir_in};

use crate::process::{PROGRAM, Server};

/// Twice this fits the /dev/shm of a container.
const CACHE_MIB: u64 = 24;

fn launch(folder: &TempDir, flags: &str) -> Server {
    let flags = format!("-p 0 -m {CACHE_MIB} -e cache {flags}");
    Server::launch(Command::new(PROGRAM).args(flags.split_whitespace()).current_dir(folder))
}

fn resident_bytes(pid: u32) -> u64 {
    let table = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let row = table.lines().find_map(|row| row.strip_prefix("RssAnon:")).unwrap_or("0");
    row.split_whitespace().next().unwrap().parse::<u64>().unwrap() << 10
}

fn file_bytes(folder: &Path) -> u64 {
    let files = ["cache", "cache.tmp"].map(|name| fs::metadata(folder.join(name)));
    files.into_iter().flatten().map(|file| file.blocks() * 512).max().unwrap_or(0)
}

/// The most that the process and its file held together, as a share of `-m`. One grows as the other
/// shrinks, so a sample takes the lower of two looks at the process.
fn peak_share(folder: &Path, pid: u32, task: impl FnOnce()) -> f64 {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let sampler = scope.spawn(|| {
            let mut peak = 0;
            while !is_done.load(Relaxed) {
                let (before, file) = (resident_bytes(pid), file_bytes(folder));
                peak = peak.max(file + before.min(resident_bytes(pid)));
            }
            peak as f64 / (CACHE_MIB << 20) as f64
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(task));
        is_done.store(true, Relaxed);
        outcome.unwrap();
        sampler.join().unwrap()
    })
}

/// Past `-m` and in no order, so that each page holds parts of unrelated items.
fn fill(server: &Server, lens: std::ops::Range<usize>) {
    let (mut random, mut requests) = (fastrand::Rng::with_seed(1), String::new());
    while requests.len() < (2 * CACHE_MIB as usize) << 20 {
        let len = random.usize(lens.clone());
        requests += &format!("ms {} {len} q\r\n{}\r\n", random.u32(..), "v".repeat(len));
    }
    server.talk(requests);
}

#[test]
fn the_cache_and_its_file_together_stay_under_five_quarters_of_m() {
    for (lens, flags) in [(20..200, ""), (2000..20_000, ""), (100_000..1_000_000, "-L")] {
        let folder = tempdir_in("/dev/shm").unwrap();
        let mut old = launch(&folder, "");
        old.wait_until_ready();
        fill(&old, lens.clone());
        let saving = peak_share(folder.path(), old.child.id(), || {
            assert!(old.stop(SIGTERM).success());
        });
        assert!(file_bytes(folder.path()) > (CACHE_MIB << 20) * 3 / 4);
        let mut new = launch(&folder, flags);
        let loading = peak_share(folder.path(), new.child.id(), || new.wait_until_ready());
        assert!(saving < 1.25 && loading < 1.25, "{lens:?}: {saving} and {loading}");
        assert!(new.early_log.contains("loaded") && !new.early_log.contains("warning"));
        assert_eq!(file_bytes(folder.path()), 0);
    }
}

#[test]
fn a_stop_during_the_load_saves_the_items_again() {
    let folder = tempdir_in("/dev/shm").unwrap();
    let mut server = launch(&folder, "");
    server.wait_until_ready();
    server.talk("ms k 2\r\nhi\r\n");
    assert!(server.stop(SIGTERM).success());
    let path = folder.path().join("cache");
    let (load, mut server) = crate::restarting::StalledLoad::start(&path, "-p 0");
    server.signal(SIGTERM);
    load.resume();
    assert!(server.rest_of_log().contains("saved 1 items"));
}

#[test]
fn the_start_after_a_killed_save_says_so() {
    let folder = tempdir_in("/dev/shm").unwrap();
    fs::write(folder.path().join("cache.tmp"), b"EBBSNAP\n").unwrap();
    let mut server = launch(&folder, "");
    server.wait_until_ready();
    assert!(server.early_log.contains("warning: the last server did not finish"));
}
