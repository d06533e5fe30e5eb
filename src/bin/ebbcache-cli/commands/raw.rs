//! `raw`: protocol commands as they are typed, and their replies.

use std::io::ErrorKind;

use ebbcache::client::Error;
use ebbcache::internal::{Response, Words, unsigned};

use crate::arguments::Arguments;
use crate::context::Context;
use crate::link::{Link, who_hung_up};
use crate::outcome::{Outcome, Result};
use crate::screen::{Screen, visible};

const ERRORS: [&str; 3] = ["ERROR", "CLIENT_ERROR", "SERVER_ERROR"];
const MISSES: [&str; 7] = ["EN", "NF", "NS", "EX", "NOT_FOUND", "NOT_STORED", "EXISTS"];

#[derive(Default)]
struct Request {
    bytes: Vec<u8>,
    stores: bool,
    gets: bool,
    crawls: bool,
    expects_a_reply: bool,
}

/// The arguments are the words of one line. But if the first has a space, each is a line.
fn compose(words: &[&[u8]]) -> Result<Request> {
    let typed = words.join(if words[0].contains(&b' ') { &b"\r\n"[..] } else { b" " });
    let (mut request, mut rest) = (Request::default(), &typed[..]);
    while !rest.is_empty() {
        let (line, after) = split_line(rest);
        rest = after;
        request.bytes.extend([line, b"\r\n"].concat());
        let verb = Words(line).next().unwrap_or_default().to_ascii_lowercase();
        let is_quiet = Words(line).skip(1).last() == Some(b"noreply")
            || (verb.starts_with(b"m") && Words(line).skip(2).any(|flag| flag == b"q"));
        request.expects_a_reply |= !is_quiet && !matches!(&*verb, b"quit" | b"end" | b"shutdown");
        request.gets |= matches!(&*verb, b"get" | b"gets" | b"gat" | b"gats");
        request.crawls |= verb == b"lru_crawler";
        let length_at = match &*verb {
            b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas" => 4,
            b"ms" => 2,
            b"watch" => return Err("that reply never ends; use the `watch` command".into()),
            _ => continue,
        };
        // With a wrong length, the server would store a command, or run the value as one.
        let value = Words(line).nth(length_at).and_then(unsigned).and_then(|length| {
            let (value, after) = rest.split_at_checked(length)?;
            let (surplus, after) = split_line(after);
            surplus.is_empty().then(|| rest = after).map(|()| value)
        });
        let value = value.ok_or_else(|| {
            let line = visible(line);
            format!("`{line}` needs a length and a value of that length: raw 'set k 0 0 2' hi")
        })?;
        request.bytes.extend([value, b"\r\n"].concat());
        request.stores = true;
    }
    if request.bytes.is_empty() { Err("raw needs a command".into()) } else { Ok(request) }
}

fn split_line(bytes: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = bytes.splitn(2, |&byte| byte == b'\n');
    let (line, rest) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    (line.strip_suffix(b"\r").unwrap_or(line), rest)
}

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let request = compose(&arguments.words)?;
    if request.stores && context.nodes.len() > 1 {
        return Err("raw goes to every server, so to store an item, name one with -s".into());
    }
    let mut is_met = false;
    for mut link in context.links()? {
        let label = context.label(&link.server);
        is_met |= exchange(&mut link, &request, &label, &mut context.screen)?;
    }
    Ok(Outcome::Ran(u8::from(!is_met)))
}

/// False if the reply is a miss or an unmet condition.
fn exchange(link: &mut Link, request: &Request, label: &str, screen: &mut Screen) -> Result<bool> {
    // The end of the connection marks the end of any reply, or that there is none.
    link.send(&[&request.bytes[..], b"quit\r\n"].concat())?;
    let (mut replies, mut is_met, mut refusal) = (0, true, None);
    loop {
        let (line, value) = match link.receive(as_text) {
            Err(error) if who_hung_up(&*error).is_some() => break,
            reply => reply?,
        };
        let starts_with_any =
            |words: &[&str]| words.iter().any(|word| Words(&line).next() == Some(word.as_bytes()));
        if starts_with_any(&ERRORS) {
            refusal.get_or_insert_with(|| visible(&line));
        } else if replies == 0 {
            is_met = !(starts_with_any(&MISSES) || (request.gets && line == b"END"));
        }
        if request.crawls && matches!(&*line, b"END" | b"EN") {
            // After a crawl, memcached looks at its input only when more comes.
            let _ = link.send(b"quit\r\n");
        }
        replies += 1;
        screen.line([label.as_bytes(), &line].concat())?;
        value.map_or(Ok(()), |value| screen.value(&[label.as_bytes(), &value].concat(), true))?;
    }
    match refusal {
        Some(line) => Err(format!("the server said: {line}").into()),
        None if replies == 0 && request.expects_a_reply => {
            Err(Error::unavailable(&link.server, ErrorKind::UnexpectedEof.into()).into())
        }
        None => Ok(is_met),
    }
}

/// A line, and the value that follows it.
fn as_text(response: Response) -> Option<(Vec<u8>, Option<Vec<u8>>)> {
    Some(match response {
        Response::Line(line) => (line.into(), None),
        Response::MetaValue { flags, data } => {
            ([format!("VA {}", data.len()).as_bytes(), flags.0].concat(), Some(data.into()))
        }
        Response::Value { key, flags, cas, data } => {
            let token = cas.map(|cas| format!(" {cas}")).unwrap_or_default();
            let numbers = format!(" {flags} {}{token}", data.len());
            ([b"VALUE ", key, numbers.as_bytes()].concat(), Some(data.into()))
        }
        Response::Packet { .. } => return None,
    })
}
