//! The server as a process: its user, limits, files and signals, and whoever supervises it.

pub mod auth_file;
pub mod daemon;
pub mod held_signals;
pub mod logger;
pub mod pid_file;
pub mod private_tmp;
pub mod resources;
pub mod sandbox;
pub mod snapshot_file;
pub mod systemd;
pub mod user;
