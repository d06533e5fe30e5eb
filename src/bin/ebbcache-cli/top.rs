//! `top`: a live view of the servers.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use indicatif::HumanBytes;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::termios::{LocalFlags, SetArg, Termios, tcgetattr, tcsetattr};

use crate::commands::{Arguments, number, seconds};
use crate::screen::visible;
use crate::{Context, Outcome, Result};

const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";
const CTRL_C: u8 = 3;
const CTRL_D: u8 = 4;
/// Together, these count every request on a key.
const REQUEST_COUNTS: [&str; 9] = [
    "cmd_get",
    "cmd_set",
    "cmd_touch",
    "delete_hits",
    "delete_misses",
    "incr_hits",
    "incr_misses",
    "decr_hits",
    "decr_misses",
];

type Stats = BTreeMap<String, String>;

/// While it lives, keys arrive at once and unechoed, Ctrl-C among them.
struct Keyboard(Termios);

impl Keyboard {
    fn grab() -> Option<Keyboard> {
        let usual = tcgetattr(io::stdin()).ok()?;
        let mut raw = usual.clone();
        raw.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO | LocalFlags::ISIG);
        tcsetattr(io::stdin(), SetArg::TCSANOW, &raw).ok().map(|()| Keyboard(usual))
    }

    fn is_quit_pressed_within(&self, time: Duration) -> bool {
        let (stdin, mut key) = (io::stdin(), [0]);
        let timeout = PollTimeout::try_from(time).unwrap_or(PollTimeout::MAX);
        poll(&mut [PollFd::new(stdin.as_fd(), PollFlags::POLLIN)], timeout) == Ok(1)
            && (nix::unistd::read(&stdin, &mut key) != Ok(1)
                || matches!(key[0], b'q' | b'Q' | CTRL_C | CTRL_D))
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        let _ = tcsetattr(io::stdin(), SetArg::TCSANOW, &self.0);
    }
}

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let interval = arguments
        .option("--interval")
        .map_or(Ok(Duration::from_secs(1)), seconds)?
        .max(Duration::from_millis(50));
    let frames: u64 = arguments.option("--count").map_or(Ok(u64::MAX), number)?;
    let (mut before, mut read_at) = (context.client.stats(), Instant::now());
    if before.iter().all(|server| server.stats.is_err()) {
        before.remove(0).stats?;
    }
    let is_live = context.screen.is_terminal && io::stdin().is_terminal();
    let keyboard = is_live.then(Keyboard::grab).flatten();
    let width =
        before.iter().map(|server| server.server.len()).max().unwrap_or(0).max("SERVER".len());
    for frame in 0..frames {
        // The first frame comes sooner, so that the screen does not seem stuck.
        let pause = if frame == 0 && is_live { interval / 4 } else { interval };
        match &keyboard {
            Some(keyboard) if keyboard.is_quit_pressed_within(pause) => break,
            Some(_) => {}
            None => std::thread::sleep(pause),
        }
        let (now, elapsed) =
            (context.client.stats(), std::mem::replace(&mut read_at, Instant::now()).elapsed());
        let out = &mut context.screen.out;
        if is_live || frame == 0 {
            let titles =
                ["REQ/S", "HITS", "MEMORY", "FULL", "ITEMS", "EVICT/S", "CONNS"].map(String::from);
            writeln!(
                out,
                "{}{:width$}{}",
                if is_live { CLEAR_SCREEN } else { "" },
                "SERVER",
                columns(titles)
            )?;
        }
        for (now, before) in now.iter().zip(&before) {
            let row = match (&now.stats, &before.stats) {
                (Ok(now), before) => columns(figures(now, before.as_ref().unwrap_or(now), elapsed)),
                (Err(_), _) => "  down".into(),
            };
            writeln!(out, "{:width$}{row}", visible(now.server.as_bytes()))?;
        }
        out.write_all(if is_live { b"\nq quits\n" } else { b"" })?;
        out.flush()?;
        before = now;
    }
    Ok(Outcome::Shown)
}

fn columns(cells: [String; 7]) -> String {
    cells
        .iter()
        .zip([9, 7, 12, 6, 11, 9, 7])
        .map(|(cell, width)| format!("{cell:>width$}"))
        .collect()
}

fn figures(now: &Stats, before: &Stats, elapsed: Duration) -> [String; 7] {
    let level = |stats: &Stats, name: &str| {
        stats.get(name).and_then(|value| value.parse::<u64>().ok()).unwrap_or(0)
    };
    // A restart or `stats reset` makes a count fall.
    let rate = |name: &str| {
        level(now, name).saturating_sub(level(before, name)) as f64 / elapsed.as_secs_f64()
    };
    let percent = |part: f64, whole: f64, decimals| {
        if whole > 0.0 { format!("{:.decimals$}%", 100.0 * part / whole) } else { "-".into() }
    };
    // ebbcache's limit covers its index too.
    let used = level(now, "bytes")
        + if now.contains_key("ebbcache_version") { level(now, "hash_bytes") } else { 0 };
    [
        format!("{:.0}", REQUEST_COUNTS.map(rate).iter().sum::<f64>()),
        percent(rate("get_hits"), rate("cmd_get"), 1),
        HumanBytes(used).to_string(),
        percent(used as f64, level(now, "limit_maxbytes") as f64, 0),
        level(now, "curr_items").to_string(),
        format!("{:.0}", rate("evictions")),
        level(now, "curr_connections").to_string(),
    ]
}
