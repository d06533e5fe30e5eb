//! The table of commands.

use std::ops::RangeInclusive;

use super::{
    cached, dump, export, hot, import, inspect, items, keys, lock, lookup, raw, restore, show_help,
    status, top, usage, watch,
};
use crate::arguments::{Arguments, Syntax};
use crate::context::Context;
use crate::outcome::{Outcome, Result};

type Run = fn(&mut Context, &Arguments) -> Result<Outcome>;

pub struct Command {
    pub syntax: Syntax,
    /// A few words, for the list of commands.
    pub help: &'static str,
    /// Sentences, for `help COMMAND`.
    pub about: &'static str,
    /// A shell's line, after the program's name.
    pub example: &'static str,
    pub run: Run,
}

const fn command(
    name: &'static str,
    usage: &'static str,
    words: RangeInclusive<usize>,
    run: Run,
    [help, about, example]: [&'static str; 3],
) -> Command {
    Command { syntax: Syntax { name, usage, words, is_verbatim: false }, help, about, example, run }
}

impl Command {
    const fn verbatim(mut self) -> Command {
        self.syntax.is_verbatim = true;
        self
    }
}

const MANY: usize = usize::MAX;
const STORING: &str = "KEY [VALUE] [--ttl TIME] [--flags N]";
const COUNTING: &str = "KEY [AMOUNT] [--init N] [--ttl TIME]";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    command("get", "KEY... [--json]", 0..=MANY, lookup::get, [
        "print a value; several, one a line",
        "Prints a value's exact bytes, and exits with 1 if a key is missing. With no KEY, it \
         reads keys from stdin. --json prints a line for each key, with key, value, flags and \
         ttl.",
        "get user:1 user:2 --json | jq -r .value",
    ]),
    command("gets", "KEY", 1..=1, items::gets, [
        "print `TOKEN FLAGS`, then the value",
        "Prints a line with the item's CAS token and flags, and then its value. Give the token to \
         cas.",
        "gets basket:7",
    ]),
    command("gat", "KEY TIME", 2..=2, items::get_and_touch, [
        "print a value, and give it a new TTL",
        "Prints a value, and makes it last for TIME from now. 0 is for ever.",
        "gat session:42 30m",
    ]),
    command("wait", "KEY [--timeout TIME]", 1..=1, items::wait, [
        "print a value once it is there",
        "Waits until the key exists, and prints its value. After --timeout it gives up, and exits \
         with 1.",
        "wait job:7:result --timeout 2m",
    ]),
    command("set", STORING, 1..=2, items::store, [
        "store VALUE, or else stdin",
        "Stores VALUE, or else all of stdin. Without --ttl, the item never expires.",
        "set motto 'ebb and flow' --ttl 1h",
    ]),
    command("add", STORING, 1..=2, items::store, [
        "store it if the key is missing",
        "Stores VALUE, or else stdin, only if the key is missing. Exits with 1 if the key exists.",
        "add mailed:42 yes --ttl 1d",
    ]),
    command("replace", STORING, 1..=2, items::store, [
        "store it if the key is there",
        "Stores VALUE, or else stdin, only if the key exists. Exits with 1 if the key is missing.",
        "replace motto 'high tide'",
    ]),
    command("cas", "KEY TOKEN [VALUE] [--ttl TIME] [--flags N]", 2..=3, items::compare_and_swap, [
        "store it if unchanged since `gets`",
        "Stores VALUE, or else stdin, only if the item still has the TOKEN that gets printed. \
         Otherwise it exits with 1.",
        "cas basket:7 1234 'tea, milk'",
    ]),
    command("append", "KEY [VALUE]", 1..=2, items::store, [
        "add to the end of a value",
        "Adds VALUE, or else stdin, to the end of a value. Exits with 1 if the key is missing.",
        "append basket:7 ', milk'",
    ]),
    command("prepend", "KEY [VALUE]", 1..=2, items::store, [
        "add to the start of a value",
        "Adds VALUE, or else stdin, to the start of a value. Exits with 1 if the key is missing.",
        "prepend basket:7 'tea, '",
    ]),
    command("incr", COUNTING, 1..=2, items::count, [
        "count up, and print the number",
        "Adds AMOUNT, or 1, to a counter and prints it. A missing counter starts at --init and \
         lasts for --ttl, which counting does not extend. Without --init, a missing counter exits \
         with 1.",
        "incr logins:ada --init 1 --ttl 1m",
    ]),
    command("decr", COUNTING, 1..=2, items::count, [
        "count down, as far as 0",
        "Takes AMOUNT, or 1, from a counter and prints it. It stops at 0. A missing counter \
         starts at --init and lasts for --ttl. Without --init, a missing counter exits with 1.",
        "decr tries:ada --init 5 --ttl 1h",
    ]),
    command("touch", "KEY TIME", 2..=2, items::touch, [
        "set a new TTL; 0 is for ever",
        "Makes an item last for TIME from now. 0 is for ever.",
        "touch session:42 30m",
    ]),
    command("delete", "KEY...", 0..=MANY, lookup::delete, [
        "delete keys; also `del`",
        "Deletes keys, and exits with 1 if any was missing. With no KEY, it reads keys from \
         stdin.",
        "delete user:1 user:2",
    ]),
    command("exists", "KEY...", 0..=MANY, lookup::exists, [
        "print how many of the keys are there",
        "Prints how many of the keys exist, and exits with 1 unless all do. With no KEY, it reads \
         keys from stdin.",
        "exists user:1 user:2",
    ]),
    command("ttl", "KEY", 1..=1, inspect::ttl, [
        "print the seconds left; -1 is for ever",
        "Prints the seconds until an item expires, or -1 if it never does. This does not count as \
         a use of the item, where exists does.",
        "ttl session:42",
    ]),
    command("inspect", "KEY [--json]", 1..=1, inspect::inspect, [
        "print an item's size, TTL and state",
        "Prints an item's server and state, without counting as a use of it. size is the value's \
         bytes, idle the seconds since the last use, and a ttl of -1 is for ever.",
        "inspect session:42",
    ]),
    command("keys", "[PREFIX]", 0..=1, keys::list, [
        "list keys, to pipe to get or delete",
        "Lists the keys that start with PREFIX, one a line. PREFIX is no pattern: one with a * \
         that matches nothing is an error.",
        "keys user: | ebbcache-cli get --json",
    ]),
    command("delete-prefix", "PREFIX", 1..=1, keys::delete_prefix, [
        "delete keys, and print how many",
        "Deletes every key that starts with PREFIX, and prints how many there were. The parts of \
         a split value stay.",
        "delete-prefix user:",
    ]),
    command("flush-all", "[TIME] [--stagger TIME]", 0..=1, items::flush, [
        "drop everything, now or later",
        "Drops every item, now or after TIME. With --stagger, each further server does so that \
         much later.",
        "flush-all --stagger 30s",
    ]),
    command("cached", "KEY [--ttl TIME] -- COMMAND...", 2..=MANY, cached::run, [
        "print a program's output, from the cache if it can",
        "Prints the key's value. If it is missing, one caller runs COMMAND and stores its output, \
         while the others wait. If COMMAND fails, nothing is stored, and its exit code is passed \
         on. If the server is down, COMMAND still runs.",
        "cached disk-use --ttl 10m -- du -sh /var",
    ]),
    command("lock", "KEY [--ttl TIME] [--wait TIME] -- COMMAND...", 2..=MANY, lock::run, [
        "run a program under a lock",
        "Waits for the lock, runs COMMAND, and passes on its exit code. If the lock is still held \
         after --wait, it exits with 1. The lock is renewed while COMMAND runs; --ttl (30) is how \
         long it outlasts a crash.",
        "lock backup --wait 0 -- ./backup.sh",
    ]),
    command("export", "[PREFIX]", 0..=1, export::run, [
        "print items as lines of JSON",
        "Prints each item whose key starts with PREFIX as a line of JSON, with key, value, flags \
         and ttl. Bytes that are not UTF-8 go in value_base64.",
        "export user: > users.jsonl",
    ]),
    command("import", "[FILE] [--add]", 0..=1, import::run, [
        "store lines of JSON, or CSV",
        "Stores the lines of export, or CSV with a header of key, value and optionally ttl and \
         flags, from FILE or stdin. It stops at a bad row, and names its line. With --add, keys \
         that exist keep their values.",
        "import prices.csv",
    ]),
    command("dump", "[FILE]", 0..=1, dump::run, [
        "write all items to FILE or stdout",
        "Writes every item with its flags and expiry time, in a binary format for restore. FILE \
         is replaced only once the new dump is whole.",
        "dump cache.dump",
    ]),
    command("restore", "[FILE] [--add]", 0..=1, restore::run, [
        "store a dump from FILE or stdin",
        "Stores the items of a dump, from FILE or stdin. With --add, keys that exist keep their \
         values: use that on a server that clients write to.",
        "restore cache.dump --add",
    ]),
    command("ping", "", 0..=0, status::ping, [
        "check that every server answers",
        "Checks that every server answers, and exits with 2 if one does not.",
        "ping",
    ]),
    command("version", "", 0..=0, status::version, [
        "print each server's version",
        "Prints each server's version. For this program's own, use --version.",
        "version",
    ]),
    command("stats", "[GROUP] [--json]", 0..=1, status::stats, [
        "print statistics; also `info`",
        "Prints each server's general statistics, or a GROUP such as settings, items or slabs.",
        "stats --json | jq .evictions",
    ]),
    command("top", "[--interval TIME] [--count N] [--json]", 0..=0, top::run, [
        "show the load live; q quits",
        "Shows each server's requests, hit ratio, memory, evictions and connections, with trends \
         over the last 60 frames, and the hot keys. FRESH is how long an unused item is safe from \
         eviction. A pipe gets a line for each server and frame, or with --json one line a frame, \
         hot keys included.",
        "top --interval 5s",
    ]),
    command("hot", "[--json]", 0..=0, hot::run, [
        "print the busiest keys",
        "Prints the keys with the most requests and bytes a second in about the last minute, \
         their share of all traffic, and how often they miss. A terminal gets the top 10 and any \
         other key with 2% of the requests. A pipe gets all that the servers list. memcached does \
         not count them.",
        "hot",
    ]),
    command("usage", "[PREFIX] [--json]", 0..=1, usage::run, [
        "print what fills the memory, like du",
        "Prints the 100 largest prefixes one level below PREFIX, with the share of their items \
         that have no TTL or were never read. A prefix that is not among one server's 100 largest \
         counts there as other. Then come the 10 largest items, and each reserve that PREFIX \
         touches, with its use, size and evictions. memcached has to list all its items for this.",
        "usage user:",
    ]),
    command("watch", "[KIND...] [--prefix P] [--count N] [--json]", 0..=MANY, watch::run, [
        "print requests as they happen",
        "Prints a line for each event. The kinds are fetchers, mutations, evictions and \
         deletions, and connevents if you name it. --prefix leaves out other keys, and --count \
         stops after N lines. skipped=N counts lines that the server dropped, whatever their \
         keys.",
        "watch mutations --prefix user:",
    ]),
    command("raw", "WORD...", 1..=MANY, raw::run, [
        "send a protocol command: raw mg k t",
        "Sends its words as one protocol command to every server, with no namespace or escapes. \
         If the first word has a space, each word is a line. A value must have its stated length.",
        "raw 'set k 0 0 2' hi",
    ]).verbatim(),
    command("help", "[COMMAND]", 0..=1, show_help, [
        "list the commands, or explain one",
        "Lists the commands, or explains one with an example. At the prompt, clear clears the \
         screen.",
        "help cached",
    ]),
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_example_is_a_valid_use_of_its_command() {
        for Command { syntax, example, .. } in COMMANDS {
            let words = shlex::split(example.split(['|', '>']).next().unwrap()).unwrap();
            assert_eq!(words[0], syntax.name);
            let words = Vec::from_iter(words.into_iter().skip(1).map(String::into_bytes));
            assert!(syntax.parse(&words).is_ok(), "{example}");
        }
    }
}
