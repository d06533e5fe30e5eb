//! A client that is used on both sides of a fork.
#![allow(unsafe_code)]

use std::panic::catch_unwind;

use ebbcache::client::Client;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

use super::MINUTE;

/// No other test may run in this process.
pub fn both_sides_of_a_fork_get_their_own_values(cache: &Client) {
    cache.set_many([("alice", "alice"), ("bob", "bob")]).unwrap();
    let lock = cache.try_lock("forked", MINUTE).unwrap().unwrap();
    let is_right = |name: &str| {
        (0..500).all(|_| cache.fetch(name, || "computed".to_owned()).is_ok_and(|it| it == name))
    };
    // SAFETY: no other thread holds a lock that the child needs, and the child never returns.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => {
            let is_right = catch_unwind(|| is_right("bob")).unwrap_or(false);
            drop(lock);
            // SAFETY: it only ends the process.
            unsafe { libc::_exit((!is_right).into()) }
        }
        ForkResult::Parent { child } => {
            let was_right = is_right("alice");
            assert_eq!((was_right, waitpid(child, None)), (true, Ok(WaitStatus::Exited(child, 0))));
            assert!(is_right("alice") && lock.unlock().unwrap());
        }
    }
}
