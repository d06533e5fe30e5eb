use tempfile::{TempDir, tempdir};

use super::*;
use crate::common::operation::Mode;
use crate::common::time::Now;
use crate::limits::MIB;
use crate::store::{Settings, Write};

const FIXTURE: &[u8] = include_bytes!("../../../../tests/fixtures/snapshot-v1");
const SET_ASIDE: Result<Restored, Exit> = Ok(Restored { items: 0, was_set_aside: true });

fn store() -> Store {
    let now = Now { uptime_ms: 0, unix_ms: 1_800_000_000_000 };
    Store::new(Settings::with_memory(64 * MIB), now).unwrap()
}

struct Folder(TempDir);

impl Folder {
    fn with(files: &[(&str, &[u8])]) -> Folder {
        let folder = Folder(tempdir().unwrap());
        files.iter().for_each(|(name, bytes)| folder.write(name, bytes));
        folder
    }

    fn write(&self, name: &str, bytes: &[u8]) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    /// Without the lock, which a process that another test has just forked may hold for a moment.
    fn snapshot(&self) -> SnapshotFile {
        let path = self.0.path().join("cache");
        let lock = tempfile::tempfile().unwrap();
        SnapshotFile { path, is_on_ram_disk: false, lock, is_inherited: false }
    }

    fn restore(&self) -> Result<Restored, Exit> {
        let mut store = store();
        let loaded = self.snapshot().load_into(&mut store, &mut || ControlFlow::Continue(()));
        let restored = loaded.map_err(|error| error.exit())?.continue_value().unwrap();
        assert_eq!(store.census().items as u64, restored.items);
        store.check_accounting();
        Ok(restored)
    }

    #[track_caller]
    fn assert_holds(&self, files: &[(&str, &[u8])]) {
        assert_eq!(fs::read_dir(&self.0).unwrap().count(), files.len());
        for (name, bytes) in files {
            assert!(fs::read(self.0.path().join(name)).unwrap() == *bytes, "{name}");
        }
    }
}

#[test]
fn a_damaged_or_foreign_file_is_kept_aside_and_none_of_it_is_loaded() {
    let changed = [&FIXTURE[..1000], b"?", &FIXTURE[1001..]].concat();
    let unversioned = [&MAGIC[..], &[0; 100]].concat();
    let cut = |len| &FIXTURE[..len];
    for bytes in [cut(FIXTURE.len() - 1), cut(10), cut(3), &changed, &unversioned, b"some notes"] {
        let folder = Folder::with(&[("cache", bytes)]);
        assert_eq!(folder.restore(), SET_ASIDE);
        folder.assert_holds(&[("cache.bad", bytes)]);
    }
}

#[test]
fn a_file_cut_within_a_value_is_set_aside_without_being_read() {
    let folder = Folder::with(&[("cache", &FIXTURE[..1000])]);
    let loaded = folder.snapshot().load_into(&mut store(), &mut || panic!("it was read"));
    assert_eq!(Ok(loaded.unwrap().continue_value().unwrap()), SET_ASIDE);
}

#[test]
fn memcacheds_two_files_stay_a_pair_and_replace_nothing() {
    let older = [("cache.bad", &b"first"[..]), ("cache.bad.1.meta", b"second")];
    let folder = Folder::with(&[older[0], older[1], ("cache", &[0; 4096]), ("cache.meta", b"T")]);
    assert_eq!(folder.restore(), SET_ASIDE);
    let (slabs, meta) = (("cache.bad.2", &[0; 4096][..]), ("cache.bad.2.meta", &b"T"[..]));
    folder.assert_holds(&[older[0], older[1], slabs, meta]);
}

#[test]
fn a_newer_format_is_left_where_it_is() {
    let newer = [&MAGIC[..], &[2, 0, 0, 0], b"anything"].concat();
    let folder = Folder::with(&[("cache", &newer)]);
    assert_eq!(folder.restore(), Err(Exit::NewerSnapshot));
    folder.assert_holds(&[("cache", &newer)]);
}

#[test]
fn an_unfinished_save_is_removed_but_a_stranger_of_its_name_is_kept() {
    for draft in [&FIXTURE[..100], FIXTURE, b""] {
        let folder = Folder::with(&[("cache.tmp", draft)]);
        assert_eq!(folder.restore(), Ok(Restored::default()));
        folder.assert_holds(&[]);
    }
    let folder = Folder::with(&[("cache.tmp", b"some notes")]);
    assert_eq!(folder.restore(), Ok(Restored::default()));
    folder.assert_holds(&[("cache.tmp.bad", b"some notes")]);
}

#[test]
fn a_save_keeps_a_file_that_has_come_since_the_start() {
    let folder = Folder::with(&[("cache", b"some notes")]);
    folder.snapshot().save(store(), &mut || ControlFlow::Continue(())).unwrap();
    assert_eq!(fs::read(folder.0.path().join("cache.bad")).unwrap(), b"some notes");
    assert_eq!(folder.restore(), Ok(Restored::default()));
}

#[test]
fn progress_is_reported_and_can_stop_a_load_but_not_a_save() {
    let (folder, mut full, value) = (Folder::with(&[]), store(), vec![1; MIB / 2]);
    for key in 1..=50 {
        full.write(full.key(&[key]), &value, &Write::new(Mode::Set, 0, Deadline::NEVER)).unwrap();
    }
    let mut calls = 0;
    let mut stop_at_the_third = || {
        calls += 1;
        if calls % 3 == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    folder.snapshot().save(full, &mut stop_at_the_third).unwrap();
    let stopped = folder.snapshot().load_into(&mut store(), &mut stop_at_the_third);
    assert!(stopped.unwrap().is_break());
    assert!(calls > 6, "{calls}");
    assert_eq!(folder.restore(), Ok(Restored { items: 50, was_set_aside: false }));
}

#[test]
fn on_a_ram_disk_only_a_sound_file_with_one_name_is_used_up() {
    let (folder, mut full, value) = (Folder::with(&[]), store(), vec![1; MIB / 2]);
    for key in 1..=10 {
        full.write(full.key(&[key]), &value, &Write::new(Mode::Set, 0, Deadline::NEVER)).unwrap();
    }
    let mut sound = Vec::new();
    full.save(&mut sound).unwrap();
    let snapshot = SnapshotFile { is_on_ram_disk: true, ..folder.snapshot() };
    let start = |bytes: &[u8]| {
        folder.write("cache", bytes);
        let loaded = snapshot.load_into(&mut store(), &mut || ControlFlow::Continue(()));
        let restored = loaded.map_err(|error| error.exit())?.continue_value().unwrap();
        snapshot.retire().map(|()| restored).map_err(|error| error.exit())
    };
    let loaded = Ok(Restored { items: 10, was_set_aside: false });
    assert_eq!(start(&sound), loaded);
    folder.assert_holds(&[]);

    let changed = |at: usize| [&sound[..at], &[2], &sound[at + 1..]].concat();
    let (newer, damaged) = (changed(MAGIC.len()), changed(4 * MIB));
    assert_eq!(start(&damaged), SET_ASIDE);
    assert_eq!(start(&newer), Err(Exit::NewerSnapshot));
    folder.assert_holds(&[("cache", &newer), ("cache.bad", &damaged)]);

    fs::hard_link(&snapshot.path, folder.0.path().join("copy")).unwrap();
    assert_eq!(start(&sound), loaded);
    folder.assert_holds(&[("copy", &sound), ("cache.bad", &damaged)]);
}
