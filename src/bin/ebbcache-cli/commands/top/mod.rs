//! `top`: a live view of the servers.

mod figures;
mod view;

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use ebbcache::internal::Node;
use serde_json::{Value, json};

use self::figures::Figures;
use self::view::{ServerRow, Trends, draw, table};
use super::hot::HotKeys;
use crate::arguments::{Arguments, number, time};
use crate::context::Context;
use crate::keyboard::Keyboard;
use crate::link::{Link, Stats, who_hung_up};
use crate::outcome::{Outcome, Result};

const LEAST_INTERVAL: Duration = Duration::from_millis(50);

/// One server, from frame to frame.
struct Watched<'a> {
    node: &'a Node,
    link: Option<Link>,
    last: Option<(Stats, Instant)>,
}

impl Watched<'_> {
    /// What has happened since the last call.
    fn read(&mut self) -> Result<Figures> {
        let last = self.last.take();
        // The server may have closed an idle connection.
        let kept = self.link.take().map(|mut link| (link.stats(), link));
        let (stats, link) = match kept {
            Some((stats, link))
                if !stats.as_ref().is_err_and(|it| who_hung_up(&**it).is_some()) =>
            {
                (stats?, link)
            }
            _ => Link::open(self.node).and_then(|mut link| Ok((link.stats()?, link)))?,
        };
        let figures = match &last {
            Some((before, read_at)) => Figures::between(before, &stats, read_at.elapsed()),
            None => Figures::between(&stats, &stats, LEAST_INTERVAL),
        };
        (self.link, self.last) = (Some(link), Some((stats, Instant::now())));
        Ok(figures)
    }

    /// None from memcached, and from a server that shows no keys.
    fn hot_keys(&mut self) -> Option<Stats> {
        self.last.as_ref().filter(|(stats, _)| stats.contains_key("ebbcache_version"))?;
        match self.link.as_mut()?.stats_of("hotkeys") {
            Err(error)
                if matches!(error.downcast_ref(), Some(ebbcache::client::Error::Server(_))) =>
            {
                None
            }
            Err(_) => self.link.take().and(None),
            Ok(stats) => stats,
        }
    }

    fn row(&mut self) -> ServerRow {
        let figures = self.read().map_err(|error| match who_hung_up(&*error) {
            Some(_) if Link::open(self.node).and_then(|mut link| link.ping()).is_ok() => {
                "no stats; a proxy may not pass them"
            }
            _ => "down",
        });
        ServerRow { server: self.node.address.to_string(), figures }
    }
}

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let interval = arguments.option("--interval").map_or(Ok(Duration::from_secs(1)), time)?;
    let interval = interval.max(LEAST_INTERVAL);
    let frames: u64 = arguments.option("--count").map_or(Ok(u64::MAX), number)?;
    let Context { nodes, names, screen, .. } = context;
    let mut servers: Vec<_> =
        nodes.iter().map(|node| Watched { node, link: None, last: None }).collect();
    servers.iter_mut().map(Watched::read).reduce(|one, other| other.or(one)).transpose()?;

    let is_live = screen.is_terminal && io::stdin().is_terminal() && !arguments.wants_json();
    let keyboard = is_live.then(Keyboard::grab).flatten();
    let mut trends = Trends::default();
    for frame in 0..frames {
        // The first frame comes sooner, so that the screen does not seem stuck.
        let pause = if frame == 0 && is_live { interval / 4 } else { interval };
        match &keyboard {
            Some(keyboard) if keyboard.is_quit_pressed_within(pause) => break,
            Some(_) => {}
            None => std::thread::sleep(pause),
        }
        let rows: Vec<_> = servers.iter_mut().map(Watched::row).collect();
        let mut hot = HotKeys::default();
        for (server, row) in
            servers.iter_mut().zip(&rows).filter(|_| is_live || arguments.wants_json())
        {
            server.hot_keys().inspect(|stats| hot.add(&row.server, stats, names));
        }
        if is_live {
            trends.add(&rows);
            screen.out.write_all(draw(&rows, &trends, &hot).as_bytes())?;
        } else if arguments.wants_json() {
            screen.line(to_json(&rows, &hot).to_string())?;
        } else {
            // A log of one line for each server and frame, under one line of titles.
            table(&rows)
                .iter()
                .skip(usize::from(frame > 0))
                .try_for_each(|line| screen.line(line))?;
        }
        screen.out.flush()?;
    }
    Ok(Outcome::Shown)
}

fn to_json(rows: &[ServerRow], hot: &HotKeys) -> Value {
    let entry = |row: &ServerRow| {
        let figures = row.figures.as_ref();
        (row.server.clone(), figures.map_or_else(|why| json!({"error": why}), Figures::to_json))
    };
    let servers: Value = rows.iter().map(entry).collect();
    json!({"servers": servers, "hot": (hot.servers > 0).then(|| hot.to_json())})
}
