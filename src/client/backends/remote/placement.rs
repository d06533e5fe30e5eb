//! Which server a key belongs to, as libmemcached, pymemcache or Dalli decides it.

use std::str::FromStr;

use sha1::{Digest, Sha1};

use super::address::Address;
use super::hash::{Hash, by_name, md5_words, murmur3};
use crate::client::{Error, Result};

const PLAIN_POINTS: u32 = 100;
/// Each MD5 digest gives four points.
const WEIGHTED_POINTS: f32 = 160.0;
const DALLI_POINTS: u64 = 160;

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
    /// `pymemcache`: as its `HashClient`, and so Django's `PyMemcacheCache`, places keys that are
    /// given as `str`. Weights do not count, and the hash is fixed.
    Pymemcache,
    /// `dalli`: the ring of Ruby's Dalli, and so of Rails' `:mem_cache_store`. The hash is fixed.
    Dalli,
}

pub const DISTRIBUTIONS: [(&str, Distribution); 7] = [
    ("modula", Distribution::Modula),
    ("ketama", Distribution::Ketama),
    ("consistent", Distribution::Ketama),
    ("ketama_weighted", Distribution::KetamaWeighted),
    ("ketama_spy", Distribution::KetamaSpy),
    ("pymemcache", Distribution::Pymemcache),
    ("dalli", Distribution::Dalli),
];

impl FromStr for Distribution {
    type Err = Error;

    fn from_str(name: &str) -> Result<Distribution, Error> {
        by_name(&DISTRIBUTIONS, "distribution", name)
    }
}

/// Points and their servers, in order.
type Ring = Vec<(u32, usize)>;

#[derive(Debug)]
pub enum Placement {
    Modula {
        hash: Hash,
        servers: usize,
    },
    /// A key belongs to the next point.
    Ketama {
        hash: Hash,
        ring: Ring,
    },
    /// A key belongs to the server whose name, hashed with it, gives the highest number.
    Pymemcache {
        names: Vec<String>,
    },
    /// A key belongs to the point before it.
    Dalli {
        ring: Ring,
    },
}

impl Placement {
    /// `servers` has at least one, each with a weight of at least 1.
    pub fn new(
        servers: &[(Address, u32)],
        hash: Option<Hash>,
        distribution: Distribution,
    ) -> Result<Placement> {
        let is_md5_by_default = distribution == Distribution::KetamaWeighted;
        let default_hash = if is_md5_by_default { Hash::Md5 } else { Hash::OneAtATime };
        Ok(match (distribution, hash.unwrap_or(default_hash)) {
            (Distribution::Pymemcache | Distribution::Dalli, _) if hash.is_some() => {
                let cause = "the distributions pymemcache and dalli have their own hash; set none";
                return Err(Error::Invalid(cause.into()));
            }
            (Distribution::Pymemcache, _) => Placement::Pymemcache {
                names: servers.iter().map(|server| name_with_port(&server.0)).collect(),
            },
            (Distribution::Dalli, _) => Placement::Dalli { ring: dalli_ring(servers) },
            (Distribution::Modula, hash) => Placement::Modula { hash, servers: servers.len() },
            (_, hash) => Placement::Ketama { hash, ring: ketama_ring(servers, hash, distribution) },
        })
    }

    pub fn server_of(&self, key: &[u8]) -> usize {
        match self {
            Placement::Modula { hash, servers } => hash.of(key) as usize % servers,
            Placement::Ketama { hash, ring } => {
                let hash = hash.of(key);
                ring[ring.partition_point(|point| point.0 < hash) % ring.len()].1
            }
            Placement::Pymemcache { names } => {
                let rank = |&at: &usize| (pymemcache_score(&names[at], key), &names[at]);
                (0..names.len()).max_by_key(rank).unwrap_or(0)
            }
            Placement::Dalli { ring } => {
                let hash = crc32fast::hash(key);
                let next = ring.partition_point(|point| point.0 <= hash);
                ring[next.checked_sub(1).unwrap_or(ring.len() - 1)].1
            }
        }
    }
}

fn total_weight(servers: &[(Address, u32)]) -> u64 {
    servers.iter().map(|server| u64::from(server.1)).sum()
}

fn ketama_ring(servers: &[(Address, u32)], hash: Hash, distribution: Distribution) -> Ring {
    let total_weight = total_weight(servers);
    let is_weighted =
        distribution == Distribution::KetamaWeighted || total_weight > servers.len() as u64;
    let mut ring = Vec::new();
    for (index, (address, weight)) in servers.iter().enumerate() {
        let name = match address.host_and_port() {
            (host, port) if distribution == Distribution::KetamaSpy => format!("/{host}:{port}"),
            (host, Address::DEFAULT_PORT) => host.into(),
            (host, port) => format!("{host}:{port}"),
        };
        let label = |number: u32| format!("{name}-{number}").into_bytes();
        if is_weighted {
            // In single precision and this order, so that it rounds as the C libraries do.
            let digests =
                *weight as f32 / total_weight as f32 * WEIGHTED_POINTS / 4.0 * servers.len() as f32;
            let points = (0..digests as u32).flat_map(|number| md5_words(&label(number)));
            ring.extend(points.map(|point| (point, index)));
        } else {
            ring.extend((0..PLAIN_POINTS).map(|number| (hash.of(&label(number)), index)));
        }
    }
    ring.sort_unstable();
    ring
}

/// As pymemcache and Dalli name a server: an IPv6 host has no brackets.
fn name_with_port(address: &Address) -> String {
    match address {
        Address::Tcp { host, port } => format!("{host}:{port}"),
        Address::Unix(path) => path.clone(),
    }
}

/// pymemcache hashes the low byte of each character, and not its UTF-8.
fn pymemcache_score(server: &str, key: &[u8]) -> u32 {
    let mut bytes = Vec::with_capacity(server.len() + 1 + key.len());
    for chunk in [server.as_bytes(), b"-", key].into_iter().flat_map(<[u8]>::utf8_chunks) {
        bytes.extend(chunk.valid().chars().map(|letter| letter as u8));
        bytes.extend(chunk.invalid());
    }
    murmur3(&bytes)
}

fn dalli_ring(servers: &[(Address, u32)]) -> Ring {
    let (all_points, total_weight) = (DALLI_POINTS * servers.len() as u64, total_weight(servers));
    let mut ring = Vec::new();
    for (index, (address, weight)) in servers.iter().enumerate() {
        let name = name_with_port(address);
        ring.extend((0..all_points * u64::from(*weight) / total_weight).map(|number| {
            let digest = Sha1::digest(format!("{name}:{number}"));
            (u32::from_be_bytes(std::array::from_fn(|at| digest[at])), index)
        }));
    }
    ring.sort_unstable();
    ring
}
