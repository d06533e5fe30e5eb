//! The options of `-o`.

use super::arguments::{Arguments, left_out, read_in_part};
use super::error::FlagError;
use super::numbers;
use super::settings::{KeyFormat, Tls};
use crate::limits::KIB;

/// They tune memcached's hash table, slabs, LRU, logger or OpenSSL.
const WITHOUT_EFFECT: &str = "\
    hash_algorithm hashpower hot_lru_pct hot_max_factor inline_ascii_resp lru_crawler \
    lru_crawler_sleep lru_crawler_tocrawl lru_maintainer maxconns_fast modern no_chunked_items \
    no_hashexpand no_inline_ascii_resp no_lru_crawler no_lru_maintainer \
    no_maxconns_fast no_modern no_slab_automove no_slab_reassign read_buf_mem_limit \
    relaxed_privileges resp_obj_mem_limit slab_automove slab_automove_freeratio \
    slab_automove_ratio slab_automove_window slab_chunk_max slab_reassign slab_sizes \
    ssl_kernel_tls tail_repair_time temporary_ttl track_sizes \
    warm_lru_pct warm_max_factor watcher_logbuf_size worker_logbuf_size";

pub const NO_PROXY: &str =
    "memcached's proxy is not supported: keep memcached as the proxy, with ebbcache behind it";
const NO_EXTSTORE: &str =
    "extstore is not supported: remove the ext_ options, and give -m the size that the cache needs";

#[derive(Default)]
pub struct Extended {
    pub idle_timeout_secs: u64,
    pub filters_system_calls: bool,
    pub socket_mark: Option<u32>,
    /// Some if any TLS option was given.
    pub tls: Option<Tls>,
    pub without_effect: Vec<String>,
    notices: Vec<String>,
}

impl Extended {
    pub fn read(given: &mut Arguments) -> Result<Extended, FlagError> {
        let mut extended = Extended::default();
        for source in given.sources().iter().rev() {
            for option in source.values("o").iter().flat_map(|list| list.split(',')) {
                extended.add(&source.spell("o"), option.trim())?;
            }
        }
        given.notices.append(&mut extended.notices);
        Ok(extended)
    }

    /// Takes one `NAME` or `NAME=VALUE`.
    fn add(&mut self, flag: &str, option: &str) -> Result<(), FlagError> {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        let problem = |problem: &str| Err(FlagError::value(flag, option, problem));
        match (name, value) {
            ("", "") => {}
            ("ssl_chain_cert" | "ssl_key" | "ssl_ca_cert", "") => {
                return problem("expected a file");
            }
            ("ssl_chain_cert", _) => self.tls().certificate_chain = value.into(),
            ("ssl_key", _) => self.tls().key = value.into(),
            ("ssl_ca_cert", _) => self.tls().client_authority = Some(value.into()),
            ("ssl_ciphers", "") => return problem("expected a list of ciphers"),
            ("ssl_ciphers", _) => self.tls().ciphers = Some(value.into()),
            _ if option.contains(char::is_whitespace) => {
                return problem(
                    "join options by commas, and give each flag as an argument of its own",
                );
            }
            ("idle_timeout", _) => match numbers::integer(value) {
                Some((secs @ 0..=0xffff_ffff, rest)) => {
                    self.idle_timeout_secs = secs as u64;
                    self.notices
                        .extend((!rest.is_empty()).then(|| read_in_part(flag, option, rest)));
                }
                _ => {
                    let error = FlagError::value(flag, option, "expected a number of seconds");
                    self.notices.push(left_out(&error));
                }
            },
            ("sock_cookie_id", _) => match value.parse() {
                Ok(mark) => self.socket_mark = Some(mark).filter(|&mark| mark != 0),
                Err(_) => return problem("expected a number"),
            },
            ("ssl_verify_mode", _) => match value.parse() {
                Ok(mode @ 0..=3) => self.tls().verify_mode = mode,
                _ => return problem("expected 0, 1, 2 or 3"),
            },
            ("ssl_min_version", "0" | "1" | "2" | "tlsv1.2") => self.tls().requires_tls13 = false,
            ("ssl_min_version", "3" | "tlsv1.3") => self.tls().requires_tls13 = true,
            ("ssl_min_version", _) => return problem("expected tlsv1.2 or tlsv1.3"),
            ("ssl_keyformat", "1") => self.tls().key_format = KeyFormat::Pem,
            ("ssl_keyformat", "2") => self.tls().key_format = KeyFormat::Der,
            ("ssl_keyformat", _) => return problem("expected 1 for PEM, or 2 for DER"),
            ("ssl_session_cache", _) => self.tls().caches_sessions = true,
            ("ssl_wbuf_size", _) => {
                if let Ok(kilobytes) = value.parse::<u32>() {
                    self.tls().write_buffer_bytes = kilobytes as usize * KIB;
                }
                self.without_effect.push(format!("-o {name}"));
            }
            ("drop_privileges", _) => self.filters_system_calls = true,
            ("no_drop_privileges", _) => self.filters_system_calls = false,
            ("ext_path", _) => return problem(NO_EXTSTORE),
            ("proxy_config", _) => return problem(NO_PROXY),
            _ if is_without_effect(name) => {
                self.without_effect.push(format!("-o {}", name.escape_debug()))
            }
            _ => return problem("unknown option"),
        }
        Ok(())
    }

    fn tls(&mut self) -> &mut Tls {
        self.tls.get_or_insert_default()
    }
}

/// Without `ext_path` or `proxy_config`, the other options of those parts do nothing in memcached.
fn is_without_effect(name: &str) -> bool {
    name.starts_with("ext_")
        || name.starts_with("proxy_")
        || WITHOUT_EFFECT.split(' ').any(|known| known == name)
}
