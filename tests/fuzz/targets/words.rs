#![no_main]

#[path = "../../../src/bin/ebbcache-cli/session/words.rs"]
mod words;

use words::split;

libfuzzer_sys::fuzz_target!(|line: &str| {
    // The advice of every refusal: in quotes, anything is one word.
    assert_eq!(split(&format!("'{}'", line.replace('\'', r"'\''"))), Ok(vec![line.to_owned()]));
    let words = match split(line) {
        Ok(words) => words,
        Err(refusal) => return drop(std::hint::black_box(refusal.to_string())),
    };
    // Without the marks that ask for a shell's reading, each word is exactly as typed.
    let typed: Vec<_> =
        line.trim_start().split([' ', '\t']).filter(|word| !word.is_empty()).collect();
    let is_marked = |word: &&str| word.starts_with(['"', '\'', '#']) || word.starts_with("--");
    let has_escape = [r"\ ", "\\\t", r#"\""#, r"\'", r"\\"].iter().any(|it| line.contains(it));
    if !has_escape && !typed.iter().any(is_marked) {
        assert_eq!(words, typed);
    }
});
