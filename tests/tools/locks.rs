//! `lock`.

use crate::support::{CLI, check, run, start};

#[test]
fn a_lock_is_held_while_its_command_runs_and_its_exit_code_is_passed_on() {
    let (_server, address) = start();
    let nested = format!("lock job -- '{CLI}' lock job --wait 0 -- echo ran");
    let held = run(&address, &nested, b"");
    assert!(
        (held.code, held.text()) == (1, "") && held.errors.contains("`job` is held"),
        "{held:?}"
    );
    check(
        &address,
        &[
            ("lock job --wait 0 -- sh -c 'echo ran; exit 7'", 7, "ran\n"),
            ("lock job -- /no/program", 2, ""),
            ("keys", 0, ""),
        ],
    );
}

#[test]
fn a_command_that_loses_its_lock_is_stopped() {
    let (_server, address) = start();
    let ran = run(
        &address,
        &format!(
            "lock job --ttl 2 -- sh -c \"'{CLI}' delete lock:job; (sleep 60; echo still here); true\""
        ),
        b"",
    );
    assert!(
        ran.code == 2 && ran.out.is_empty() && ran.errors.contains("stopping the command"),
        "{ran:?}"
    );
}
