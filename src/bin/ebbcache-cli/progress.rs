//! Progress bars. They show only where stderr is a terminal.

use std::io;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use nix::sys::stat::fstat;

use crate::outcome::Result;

fn bar(label: &'static str, length: u64, template: &str) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template(template)?;
    Ok(ProgressBar::new(length).with_style(style).with_prefix(label))
}

pub fn of_items(label: &'static str, items: u64) -> Result<ProgressBar> {
    bar(label, items, "{prefix} {wide_bar} {human_pos}/{human_len} items")
}

/// A pipe has no known size.
pub fn of_bytes(label: &'static str, size: Option<u64>) -> Result<ProgressBar> {
    match size {
        Some(size) => bar(label, size, "{prefix} {wide_bar} {bytes}/{total_bytes}"),
        None => bar(label, u64::MAX, "{prefix} {bytes}"),
    }
}

/// The program at a pipe's other end most likely draws on the terminal itself.
pub fn hide_if_piped(progress: &ProgressBar) {
    if fstat(io::stdout()).is_ok_and(|stat| stat.st_mode & libc::S_IFMT == libc::S_IFIFO) {
        progress.set_draw_target(ProgressDrawTarget::hidden());
    }
}
