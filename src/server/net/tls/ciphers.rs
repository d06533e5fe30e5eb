//! OpenSSL's cipher lists, as `-o ssl_ciphers` gives them, over the suites that rustls has.

use rustls::{CipherSuite, SupportedCipherSuite};

use crate::tls::provider;

/// The words that OpenSSL has for all of the TLS 1.2 suites below.
const WORDS_FOR_ALL: &str = "ALL DEFAULT HIGH TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";

/// Each with its name, and then the other words that select it.
const TLS12: [(CipherSuite, &str); 6] = {
    use CipherSuite::*;
    [
        (
            TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
            "ECDHE-ECDSA-AES128-GCM-SHA256 aECDSA ECDSA AES AES128 AESGCM FIPS",
        ),
        (
            TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
            "ECDHE-ECDSA-AES256-GCM-SHA384 aECDSA ECDSA AES AES256 AESGCM FIPS",
        ),
        (
            TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
            "ECDHE-ECDSA-CHACHA20-POLY1305 aECDSA ECDSA CHACHA20",
        ),
        (
            TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
            "ECDHE-RSA-AES128-GCM-SHA256 aRSA AES AES128 AESGCM FIPS",
        ),
        (
            TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
            "ECDHE-RSA-AES256-GCM-SHA384 aRSA AES AES256 AESGCM FIPS",
        ),
        (TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305 aRSA CHACHA20"),
    ]
};

/// OpenSSL passes over these names in a list. Here they count, as whoever writes one means it.
const TLS13: [(CipherSuite, &str); 3] = [
    (CipherSuite::TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256"),
    (CipherSuite::TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384"),
    (CipherSuite::TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256"),
];

/// The suites that a list allows. Their order does not matter: as with memcached, the client picks.
pub fn select(list: &str) -> Result<Vec<SupportedCipherSuite>, String> {
    let problem = |problem: &str| format!("-o ssl_ciphers={}: {problem}", list.escape_debug());
    let rules: Vec<_> = list.split([':', ',', ';', ' ']).filter(|rule| !rule.is_empty()).collect();
    let is_met =
        |setting: &str| matches!(setting, "STRENGTH" | "SECLEVEL=0" | "SECLEVEL=1" | "SECLEVEL=2");
    if rules.iter().any(|rule| rule.starts_with("SUITEB") || !rule.split('@').skip(1).all(is_met)) {
        return Err(problem("Suite B and security levels above 2 cannot be enforced"));
    }
    let rules: Vec<_> = rules.iter().filter_map(|rule| rule.split('@').next()).collect();
    let tls12 =
        TLS12.iter().filter(|(_, words)| allows(&rules, &format!("{words} {WORDS_FOR_ALL}")));
    let tls13 = TLS13.iter().filter(|(_, name)| allows(&rules, name));
    let mut chosen: Vec<_> = tls12.chain(tls13.clone()).map(|(suite, _)| *suite).collect();
    if chosen.is_empty() {
        let names: Vec<_> = TLS12.iter().filter_map(|(_, words)| words.split(' ').next()).collect();
        return Err(problem(&format!("it allows none of {}", names.join(", "))));
    }
    if tls13.count() == 0 {
        // It asks for none of them, so it can name one only to strike it out.
        let left = TLS13.iter().filter(|(_, name)| !list.contains(name));
        chosen.extend(left.map(|(suite, _)| *suite));
    }
    let suites = provider().cipher_suites.into_iter();
    Ok(suites.filter(|suite| chosen.contains(&suite.suite())).collect())
}

/// Whether the rules leave in a suite that goes by these words. Other words select nothing.
fn allows(rules: &[&str], words: &str) -> bool {
    let mut is_in = false;
    for rule in rules {
        let (sign, selector) = rule.split_at(usize::from(rule.starts_with(['!', '-', '+'])));
        if selector.split('+').all(|part| words.split(' ').any(|word| word == part)) {
            match sign {
                "!" => return false,
                "-" => is_in = false,
                "+" => {}
                _ => is_in = true,
            }
        }
    }
    is_in
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The suites of a list, each as its place in the two tables: `a` to `f`, and `1` to `3`.
    fn places(list: &str) -> String {
        let chosen = select(list).unwrap();
        let all = TLS12.iter().chain(&TLS13).zip("abcdef123".chars());
        all.filter(|((suite, _), _)| chosen.iter().any(|chosen| chosen.suite() == *suite))
            .map(|(_, place)| place)
            .collect()
    }

    #[test]
    fn a_list_selects_as_in_openssl() {
        for (list, expected) in [
            ("DEFAULT", "abcdef123"),
            ("HIGH:!aNULL:!MD5:!SHA256@STRENGTH", "abcdef123"),
            ("ECDHE-RSA-AES256-GCM-SHA384:DHE-RSA-AES256-GCM-SHA384", "e123"),
            ("EECDH+AESGCM:EDH+AESGCM", "abde123"),
            ("ALL:!AES128:AES", "bcef123"),
            ("ALL:-AES128:aRSA", "bcdef123"),
            ("CHACHA20 +AES:@SECLEVEL=2", "cf123"),
        ] {
            assert_eq!(places(list), expected, "{list}");
        }
    }

    #[test]
    fn the_names_of_tls_1_3_count_too() {
        assert_eq!(places("TLS_AES_256_GCM_SHA384:AES256"), "be2");
        assert_eq!(places("TLS_AES_256_GCM_SHA384"), "2");
        assert_eq!(places("FIPS:!TLS_CHACHA20_POLY1305_SHA256"), "abde12");
    }

    #[test]
    fn a_list_that_cannot_be_met_is_refused() {
        for list in ["", "AES256-SHA", "high", "!ALL:HIGH", "HIGH@SECLEVEL=3", "SUITEB128:HIGH"] {
            assert!(select(list).is_err(), "{list}");
        }
    }
}
