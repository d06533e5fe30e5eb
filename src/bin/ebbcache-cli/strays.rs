//! Strays: keys on another server than the placement in use chooses. Commands on keys miss them.

use ebbcache::internal::DISTRIBUTIONS;

use crate::context::Context;
use crate::link::Link;
use crate::outcome::Result;
use crate::screen::complain;

const SAMPLE_KEYS: usize = 200;
/// Fewer could fit a placement by chance.
const LEAST_KEYS_TO_JUDGE: usize = 12;

#[derive(Default)]
pub struct Strays {
    count: u64,
    /// Whole keys, and the servers that hold them.
    sample: Vec<(Vec<u8>, usize)>,
}

impl Strays {
    /// For a key that `server` has listed. True if it is a stray.
    pub fn note(&mut self, context: &Context, whole_key: &[u8], server: usize) -> bool {
        let is_stray = context.home_of(whole_key) != server;
        self.count += u64::from(is_stray);
        if is_stray && self.sample.len() < SAMPLE_KEYS {
            self.sample.push((whole_key.into(), server));
        }
        is_stray
    }

    pub fn warn(&self, context: &Context) {
        if self.count > 0 {
            self.complain(context, &format!("{} of the keys", self.count));
        }
    }

    /// Looks on the other servers for some whole keys that were missed, and warns if any is there.
    pub fn warn_of_misses(context: &Context, missed: impl Iterator<Item = Vec<u8>>) {
        let (missed, mut strays) = (Vec::from_iter(missed.take(SAMPLE_KEYS)), Strays::default());
        for server in 0..context.nodes.len() {
            // It is only advice, so a server that cannot be asked fails no command.
            let _ = strays.search(context, server, &missed);
        }
        if strays.count > 0 {
            strays.complain(context, "some keys that were not found");
        }
    }

    fn search(&mut self, context: &Context, server: usize, keys: &[Vec<u8>]) -> Result<()> {
        let keys = Vec::from_iter(keys.iter().filter(|key| context.home_of(key) != server));
        if keys.is_empty() {
            return Ok(());
        }
        Link::open(&context.nodes[server])?.peek_each(&keys, "", |at, _, _| {
            self.note(context, keys[at], server);
            Ok(())
        })
    }

    fn complain(&self, context: &Context, which: &str) {
        let advice = match self.fitting_distribution(context) {
            Some(name) => format!("they are where --distribution {name} puts them"),
            None => "give the --distribution, --hash and servers of the clients that wrote them, \
                     unless they are left from an earlier list of servers"
                .into(),
        };
        complain(&format!(
            "warning: {which} are on another server than --distribution {} chooses; {advice}",
            context.distribution_name()
        ));
    }

    fn fitting_distribution(&self, context: &Context) -> Option<&'static str> {
        let fitting = DISTRIBUTIONS.into_iter().find(|&(_, distribution)| {
            context.servers.clone().distribution(distribution).build().is_ok_and(|placement| {
                self.sample.iter().all(|(key, server)| placement.server_index(key) == *server)
            })
        });
        fitting.filter(|_| self.sample.len() >= LEAST_KEYS_TO_JUDGE).map(|found| found.0)
    }
}
