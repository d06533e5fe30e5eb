//! `dump` and `restore`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::{NOWHERE, check, check_errors, run, start, start_with, talk};

#[test]
fn a_dump_leaves_out_stale_items_and_stray_copies() {
    let ((_a, a), (_b, b)) = (start(), start());
    let both = format!("{a},{b}");
    talk(&a, "ms stale 3\nold\nmd stale I\nmg pending N60\n");
    for (servers, value) in [(&a, "old"), (&b, "old"), (&both, "new")] {
        run(servers, "", format!("set k1 {value}\nset k2 {value}\n").as_bytes());
    }
    let dump = String::from_utf8(run(&both, "dump", b"").out).unwrap();
    assert!(dump.ends_with("END 2\n") && !dump.contains("old"), "{dump}");
    assert_eq!(talk(&a, "mg stale\n"), "HD X W\r\n");
}

#[test]
fn a_dump_restores_whole_and_a_cut_one_is_reported() {
    let ((_old, old), (_new, new)) = (start(), start());
    let fixture = include_bytes!("../fixtures/dump-v1");
    assert_eq!(run(&old, "restore", fixture).code, 0);
    let dump = run(&old, "dump", b"").out;
    let sorted_lines = |bytes: &[u8]| {
        bytes
            .split(|&byte| byte == b'\n')
            .map(<[u8]>::to_vec)
            .collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(sorted_lines(&dump), sorted_lines(fixture));
    let cut = run(&new, "restore", &dump[..dump.len() - 8]);
    assert!(cut.code == 2 && cut.errors.contains("cut off; restored 1 items"), "{cut:?}");
}

#[test]
fn a_dump_goes_through_a_file_which_a_failed_one_leaves_alone() {
    let ((_old, old), (_new, new)) = (start(), start());
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("my cache");
    let [dump, restore] = ["dump", "restore"].map(|verb| format!("{verb} '{}'", path.display()));
    check_errors(&new, &[(&restore, "my cache: No such file")]);
    check(&old, &[("set k v", 0, ""), (&dump, 0, "")]);
    let written = fs::read(&path).unwrap();
    assert_eq!(written, run(&old, "dump -", b"").out);
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);

    check(NOWHERE, &[(&dump, 2, "")]);
    assert_eq!(fs::read(&path).unwrap(), written);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);

    fs::write(&path, [&written[..], b"\n"].concat()).unwrap();
    let ran = run(&new, &restore, b"");
    assert_eq!(
        (ran.code, &*ran.errors),
        (0, "ebbcache-cli: restored 1 items, and skipped 0 that had expired\n")
    );
    let session = run(&new, "", format!("{dump}\ndelete k\n{restore}\nget k").as_bytes());
    assert_eq!((session.code, session.text()), (0, "(deleted)\nv\n"));
}

#[test]
fn a_restore_that_does_not_fit_warns_of_the_evictions() {
    let ((_old, old), (_new, new)) = (start(), start_with(&["-m", "2"]));
    let sets = (0..4000).map(|n| format!("set k{n} 0 0 1000 noreply\r\n{n:01000}\r\n"));
    talk(&old, sets.collect::<String>());
    let ran = run(&new, "restore", &run(&old, "dump", b"").out);
    let stats = crate::support::json(&new, "stats --json");
    let warning = format!(
        "evicted {} items meanwhile, and holds {}",
        stats["evictions"], stats["curr_items"]
    );
    assert!(ran.code == 0 && ran.errors.contains("restored 4000 items"), "{ran:?}");
    assert!(ran.errors.contains(&warning), "{ran:?}");
}
