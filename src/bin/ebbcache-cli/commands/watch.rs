//! `watch`: the servers' events as they happen.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use ebbcache::client::Error;
use ebbcache::internal::{Node, Response, Stream, Words, refusal, unsigned};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use percent_encoding::percent_decode;
use serde_json::{Value, json};

use crate::arguments::{Arguments, number};
use crate::context::Context;
use crate::keyboard::Keyboard;
use crate::link::Link;
use crate::names::{Names, Prefix, pattern_advice};
use crate::nearest::unknown;
use crate::outcome::{FAILED, Outcome, Result};
use crate::screen::{complain, remark, visible};

pub const KINDS: [&str; 5] = ["fetchers", "mutations", "evictions", "deletions", "connevents"];
const MEMCACHED_KINDS: [&str; 4] = ["sysevents", "proxyreqs", "proxyevents", "proxyuser"];
const READ_BYTES: usize = 1 << 16;

/// The events of one server.
struct Feed {
    server: String,
    stream: Stream,
    unread: Vec<u8>,
}

impl Feed {
    /// None if the server does not know one of the kinds.
    fn open(node: &Node, kinds: &[&str], timeout: Duration) -> Result<Option<Feed>> {
        let (server, mut stream) = (node.address.to_string(), Link::open(node)?.into_stream());
        let sent = stream.write_all(format!("watch {}\r\n", kinds.join(" ")).as_bytes());
        sent.and_then(|()| stream.flush()).map_err(|error| Error::unavailable(&server, error))?;
        let mut feed = Feed { server, stream, unread: Vec::new() };
        let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
        loop {
            if let Some(end) = memchr::memchr(b'\n', &feed.unread) {
                return match Vec::from_iter(feed.unread.drain(..=end)).trim_ascii_end() {
                    b"OK" => Ok(Some(feed)),
                    b"ERROR" => Ok(None),
                    other => Err(refusal(&Response::Line(other)).into()),
                };
            } else if !feed.read()? && poll(&mut [feed.poll_fd()], timeout) == Ok(0) {
                return Err(Error::unavailable(feed.server, ErrorKind::TimedOut.into()).into());
            }
        }
    }

    /// False if nothing has come.
    fn read(&mut self) -> Result<bool> {
        let mut bytes = [0; READ_BYTES];
        let cause = match self.stream.read(&mut bytes) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            Err(error) => error,
            Ok(0) => io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection"),
            Ok(_) if self.unread.len() > 2 * READ_BYTES => {
                io::Error::other("it sent an endless line")
            }
            Ok(len) => {
                self.unread.extend_from_slice(&bytes[..len]);
                return Ok(true);
            }
        };
        Err(Error::unavailable(&self.server, cause).into())
    }

    fn take_whole_lines(&mut self) -> Vec<u8> {
        self.unread.drain(..memchr::memrchr(b'\n', &self.unread).map_or(0, |at| at + 1)).collect()
    }

    fn poll_fd(&self) -> PollFd<'_> {
        PollFd::new(self.stream.as_fd(), PollFlags::POLLIN)
    }
}

fn open_feeds(context: &Context, arguments: &Arguments) -> Result<Vec<Feed>> {
    let known = |word: &&[u8]| {
        let typed = visible(word).to_lowercase();
        let kind = KINDS.into_iter().chain(MEMCACHED_KINDS).find(|kind| *kind == typed);
        kind.ok_or_else(|| unknown("kind", &typed, &KINDS))
    };
    let asked = arguments.words.iter().map(known).collect::<std::result::Result<Vec<_>, _>>()?;
    // Older versions of memcached have no `deletions`.
    let choices = if asked.is_empty() { vec![&KINDS[..4], &KINDS[..3]] } else { vec![&asked[..]] };
    let open = |node: &Node| {
        let mut feeds = choices.iter().map(|kinds| Feed::open(node, kinds, context.timeout));
        let unable = || format!("{} cannot watch {}", node.address, choices[0].join(" "));
        feeds.find_map(Result::transpose).ok_or_else(unable)?
    };
    context.nodes.iter().map(open).collect()
}

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let typed_prefix = arguments.option("--prefix").unwrap_or_default();
    let prefix = context.names.prefix(typed_prefix)?;
    let mut lines_left: u64 = arguments.option("--count").map_or(Ok(u64::MAX), number)?;
    let (mut feeds, mut outcome) = (open_feeds(context, arguments)?, Outcome::Shown);
    if let Some(advice) = pattern_advice("--prefix", typed_prefix) {
        complain(&advice);
    }
    let keyboard = context.is_session.then(Keyboard::grab).flatten();
    remark("watching; Ctrl-C stops");
    while lines_left > 0 && !feeds.is_empty() {
        let mut has_read = false;
        // The others' events are still worth seeing.
        feeds.retain_mut(|feed| {
            let read = feed.read().inspect_err(|error| complain(&error.to_string()));
            has_read |= matches!(read, Ok(true));
            read.inspect_err(|_| outcome = Outcome::Ran(FAILED)).is_ok()
        });
        for feed in &mut feeds {
            let (lines, label) = (feed.take_whole_lines(), context.label(&feed.server));
            for line in lines.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii) {
                if lines_left == 0 || line.is_empty() || !is_wanted(line, &prefix, &context.names) {
                    continue;
                } else if arguments.wants_json() {
                    context.screen.line(to_json(line, &feed.server, &context.names).to_string())?;
                } else {
                    context.screen.line([label.as_bytes(), line].concat())?;
                }
                lines_left -= 1;
            }
        }
        context.screen.out.flush()?;
        if !has_read && lines_left > 0 && !feeds.is_empty() {
            wait(&feeds, keyboard.as_ref())?;
        }
        if keyboard.as_ref().is_some_and(|keys| keys.is_quit_pressed_within(Duration::ZERO)) {
            break;
        }
    }
    Ok(outcome)
}

/// Also ends when the reader of the output has gone, which the next event may be long in showing.
fn wait(feeds: &[Feed], keyboard: Option<&Keyboard>) -> io::Result<()> {
    let stdout = io::stdout();
    let mut fds = vec![PollFd::new(stdout.as_fd(), PollFlags::empty())];
    fds.extend(feeds.iter().map(Feed::poll_fd).chain(keyboard.map(Keyboard::poll_fd)));
    match poll(&mut fds, PollTimeout::NONE) {
        Ok(_) if fds[0].any() == Some(true) => Err(ErrorKind::BrokenPipe.into()),
        Ok(_) | Err(nix::Error::EINTR) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// A line without a key, such as `skipped=7`, always is.
fn is_wanted(line: &[u8], prefix: &Prefix, names: &Names) -> bool {
    let key = Words(line).find_map(|word| word.strip_prefix(b"key="));
    key.is_none_or(|key| prefix.matches(names, &Vec::from_iter(percent_decode(key))))
}

fn to_json(line: &[u8], server: &str, names: &Names) -> Value {
    let mut event = json!({"server": server});
    for (name, value) in visible(line).split(' ').filter_map(|word| word.split_once('=')) {
        let parsed = match name {
            "key" => names
                .name_of_whole(&Vec::from_iter(percent_decode(value.as_bytes())))
                .map(Value::String),
            "ts" => unix_time(value).map(Value::from),
            _ => value.parse().ok().map(Value::Number),
        };
        event[name] = parsed.unwrap_or_else(|| value.into());
    }
    event
}

/// memcached does not pad the microseconds, so `1.5` is 1.000005.
fn unix_time(text: &str) -> Option<f64> {
    let (secs, micros) = text.split_once('.')?;
    format!("{secs}.{:06}", unsigned::<u32>(micros.as_bytes())?).parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_becomes_json_with_numbers_and_the_key_s_name() {
        let names = Names { namespace: Vec::new(), are_raw: false };
        assert_eq!(
            to_json(b"ts=17.25 gid=3 type=item_get key=12%5Cs%C3%A9 size=0", "a:1", &names),
            json!({"server": "a:1", "ts": 17.000025, "gid": 3, "type": "item_get", "key": "12 é", "size": 0})
        );
    }
}
