//! Splits a typed line into words. It depends on nothing else in this program.
//!
//! A word that starts with a quote is read as a shell reads it. Any other word is taken as typed,
//! so that `{"a":1}` and `C:\temp` arrive whole, except that a backslash still escapes a space, a
//! quote or a backslash. A word that could be meant either way is refused.

use std::fmt;

const BLANKS: [char; 2] = [' ', '\t'];
const QUOTES: [char; 2] = ['"', '\''];

#[derive(Debug, PartialEq)]
pub enum Refusal {
    OpenQuote,
    /// As in `a"b c"`, which is one word to a shell and two as typed.
    QuotedSpace(String),
    /// As in `{"a":"\""}` or `\\host\share`, where the escape is most likely part of the text.
    MixedEscapes(String),
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (word, doubt) = match self {
            Refusal::OpenQuote => return f.write_str("a quote is not closed"),
            Refusal::QuotedSpace(word) => (word, "a quote inside it may or may not span the space"),
            Refusal::MixedEscapes(word) => (word, "a backslash in it may or may not be an escape"),
        };
        write!(f, "`{word}` is ambiguous: {doubt}; put the whole key or value in quotes, '...'")
    }
}

impl std::error::Error for Refusal {}

/// Only a whole line is a comment, so that `#fff` is a value.
pub fn split(line: &str) -> Result<Vec<String>, Refusal> {
    let mut rest = line.trim_start();
    if rest.starts_with('#') {
        return Ok(Vec::new());
    }
    let (mut words, mut takes_options) = (Vec::new(), true);
    while !rest.is_empty() {
        let is_quoted = rest.starts_with(QUOTES) || (takes_options && is_quoted_option(rest));
        let (word, after) =
            if is_quoted { shell_word(rest).ok_or(Refusal::OpenQuote)? } else { typed_word(rest)? };
        takes_options &= word != "--";
        words.push(word);
        rest = after.trim_start_matches(BLANKS);
    }
    Ok(words)
}

/// As in `--prefix='a b'`.
fn is_quoted_option(text: &str) -> bool {
    text.strip_prefix("--").is_some_and(|name| {
        let after = name.trim_start_matches(|letter: char| letter.is_ascii_lowercase());
        after.strip_prefix('=').is_some_and(|value| value.starts_with(QUOTES))
    })
}

/// The first word as a shell reads it, and the rest. None if a quote or an escape is left open.
fn shell_word(text: &str) -> Option<(String, &str)> {
    let (mut word, mut quote, mut letters) = (String::new(), None, text.chars());
    while let Some(letter) = letters.next() {
        match (quote, letter) {
            (None, ' ' | '\t') => break,
            (None, '"' | '\'') => quote = Some(letter),
            (None, '\\') => word.push(letters.next()?),
            (Some('"'), '\\') => match letters.next()? {
                escaped @ ('$' | '`' | '"' | '\\') => word.push(escaped),
                other => word.extend(['\\', other]),
            },
            (Some(open), _) if letter == open => quote = None,
            _ => word.push(letter),
        }
    }
    quote.is_none().then_some((word, letters.as_str()))
}

/// The first word as it was typed, and the rest.
fn typed_word(text: &str) -> Result<(String, &str), Refusal> {
    let (mut word, mut letters) = (String::new(), text.chars());
    let (mut has_escape, mut has_literal, mut end) = (false, false, 0);
    while let Some(letter) = letters.next().filter(|letter| !BLANKS.contains(letter)) {
        match (letter, letters.clone().next()) {
            ('\\', Some(escaped @ (' ' | '\t' | '"' | '\'' | '\\'))) => {
                has_escape |= !BLANKS.contains(&escaped);
                word.extend(letters.next());
            }
            _ => {
                has_literal |= letter == '\\' || QUOTES.contains(&letter);
                word.push(letter);
            }
        }
        end = text.len() - letters.as_str().len();
    }
    let (typed, rest) = text.split_at(end);
    let shell_word_end = || shell_word(text).map(|(_, after)| text.len() - after.len());
    if has_escape && has_literal {
        Err(Refusal::MixedEscapes(typed.into()))
    } else if let Some(longer) = shell_word_end().filter(|&shell_end| shell_end > end + 1) {
        Err(Refusal::QuotedSpace(text[..longer].trim_end().into()))
    } else {
        Ok((word, rest))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn what_is_typed_is_kept() {
        let words = [
            r#"{"a":1}"#,
            r#"["x","it's"]"#,
            r#"{"a":"x\ny"}"#,
            r"C:\temp\new",
            r"C:\temp\",
            r"^\d+\.\w*$",
            r#"href="x">"#,
            "it's",
            "5\"",
            "a'b'c",
            "#fff",
        ];
        for word in words {
            assert_eq!(split(&format!("set k\t{word}")).unwrap(), ["set", "k", word]);
        }
        assert_eq!(split(r#"o'brien "it's" 'a b'"#).unwrap(), ["o'brien", "it's", "a b"]);
        assert_eq!(split(r#"-- --a="b""#).unwrap(), ["--", r#"--a="b""#]);
    }

    #[test]
    fn quotes_at_the_start_and_escapes_work_as_in_a_shell() {
        let lines = [
            r#"'a b' "c d" '' "" 'it'\''s' "a"b'c d' "\"\\\$\n""#,
            r#"a\ b it\'s {\"a\":1} a\\b \ "#,
            r#"--ttl="5" --prefix='a b'"#,
            "  # a note with a ' in it",
        ];
        for line in lines {
            assert_eq!(split(line).ok(), shlex::split(line), "{line}");
        }
        assert_eq!(split(r"C:\My\ Files").unwrap(), [r"C:\My Files"]);
    }

    #[test]
    fn what_could_be_meant_either_way_is_refused() {
        for word in [r#"{"name":"Ada L"}"#, r#"a"b c""#, "it's Bob's", "a' '"] {
            assert_eq!(split(&format!("set {word} x")), Err(Refusal::QuotedSpace(word.into())));
        }
        for word in [r#"{"a":"x\"y"}"#, r#"{"p":"C:\\t"}"#, r"\\host\share"] {
            assert_eq!(split(&format!("set {word} x")), Err(Refusal::MixedEscapes(word.into())));
        }
        assert_eq!(split(r#"set k "C:\temp\""#), Err(Refusal::OpenQuote));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..Default::default()
        })]

        #[test]
        fn a_word_that_starts_with_a_quote_is_a_shell_s(
            quote in select(&QUOTES[..]),
            letters in prop::collection::vec(select(&['"', '\'', '\\', ' ', '$', 'é'][..]), 0..9),
        ) {
            let line = String::from_iter([quote].into_iter().chain(letters));
            prop_assert_eq!(shell_word(&line).map(|read| read.0), shlex::Shlex::new(&line).next());
        }
    }
}
