//! Which server a key belongs to, as libmemcached decides it.

use std::str::FromStr;

use super::address::Address;
use super::hash::{Hash, by_name, md5_words};
use crate::client::Error;

const PLAIN_POINTS: u32 = 100;
/// Each MD5 digest gives four points.
const WEIGHTED_POINTS: f32 = 160.0;

/// How hashes are shared out among servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Distribution {
    /// `modula`: the hash modulo the number of servers. Weights do not count.
    #[default]
    Modula,
    /// `ketama` or `consistent`: a ring, so that a change of servers moves few keys. With any
    /// weight above 1, the ring is that of [`Distribution::KetamaWeighted`].
    Ketama,
    /// `ketama_weighted`: the original ketama ring, which twemproxy calls `ketama`.
    KetamaWeighted,
    /// `ketama_spy`: like [`Distribution::Ketama`], with servers named as spymemcached does.
    KetamaSpy,
}

impl FromStr for Distribution {
    type Err = Error;

    fn from_str(name: &str) -> Result<Distribution, Error> {
        let names = [
            ("modula", Distribution::Modula),
            ("ketama", Distribution::Ketama),
            ("consistent", Distribution::Ketama),
            ("ketama_weighted", Distribution::KetamaWeighted),
            ("ketama_spy", Distribution::KetamaSpy),
        ];
        by_name(&names, "distribution", name)
    }
}

#[derive(Debug)]
pub struct Placement {
    hash: Hash,
    servers: usize,
    /// Points and their servers, in order. Empty for modula.
    ring: Vec<(u32, usize)>,
}

impl Placement {
    /// `servers` has at least one, each with a weight of at least 1.
    pub fn new(
        servers: &[(Address, u32)],
        hash: Option<Hash>,
        distribution: Distribution,
    ) -> Placement {
        let is_md5_by_default = distribution == Distribution::KetamaWeighted;
        let hash = hash.unwrap_or(if is_md5_by_default { Hash::Md5 } else { Hash::OneAtATime });
        let total_weight: u64 = servers.iter().map(|server| u64::from(server.1)).sum();
        let is_weighted =
            distribution == Distribution::KetamaWeighted || total_weight > servers.len() as u64;
        let mut ring = Vec::new();
        for (index, (address, weight)) in
            servers.iter().enumerate().filter(|_| distribution != Distribution::Modula)
        {
            let name = match address.host_and_port() {
                (host, port) if distribution == Distribution::KetamaSpy => {
                    format!("/{host}:{port}")
                }
                (host, Address::DEFAULT_PORT) => host.into(),
                (host, port) => format!("{host}:{port}"),
            };
            let label = |number: u32| format!("{name}-{number}").into_bytes();
            if is_weighted {
                // In single precision and this order, so that it rounds as the C libraries do.
                let digests = *weight as f32 / total_weight as f32 * WEIGHTED_POINTS / 4.0
                    * servers.len() as f32;
                ring.extend(
                    (0..digests as u32)
                        .flat_map(|number| md5_words(&label(number)))
                        .map(|point| (point, index)),
                );
            } else {
                ring.extend((0..PLAIN_POINTS).map(|number| (hash.of(&label(number)), index)));
            }
        }
        ring.sort_unstable();
        Placement { hash, servers: servers.len(), ring }
    }

    pub fn server_of(&self, key: &[u8]) -> usize {
        let hash = self.hash.of(key);
        let next_point = self.ring.get(self.ring.partition_point(|point| point.0 < hash));
        next_point.or(self.ring.first()).map_or(hash as usize % self.servers, |point| point.1)
    }
}
