//! The users of `-Y` or `-S`.

use subtle::{Choice, ConstantTimeEq};

use crate::common::text_file;
use crate::config::Login;

const MAX_LOGIN_BYTES: usize = 504;
/// Every login is compared with every user, so their number bounds the time that it takes.
const MAX_USERS: usize = 1024;

/// Both lengths, then user and password, padded so that every comparison takes the same time.
type Padded = [u64; 1 + MAX_LOGIN_BYTES / 8];

pub struct Credentials {
    /// Sorted.
    users: Vec<Padded>,
    /// `@HOSTNAME`, or nothing.
    realm: Vec<u8>,
}

fn pad(user: &[u8], password: &[u8]) -> Option<Padded> {
    let mut bytes = [0; MAX_LOGIN_BYTES];
    let (user_part, password_part) =
        bytes.get_mut(..user.len() + password.len())?.split_at_mut(user.len());
    user_part.copy_from_slice(user);
    password_part.copy_from_slice(password);
    let mut padded = [(user.len() as u64) << 32 | password.len() as u64; _];
    for (word, bytes) in padded[1..].iter_mut().zip(bytes.as_chunks().0) {
        *word = u64::from_le_bytes(*bytes);
    }
    Some(padded)
}

impl Credentials {
    /// Reads `user:password` lines. An error never quotes the file, which holds secrets.
    pub fn parse(file: &[u8]) -> Result<Credentials, String> {
        let mut users = Vec::new();
        for (number, line) in text_file::lines(file)? {
            let problem = |problem: &str| format!("line {number} {problem}");
            let (user, password) =
                line.split_once(':').ok_or_else(|| problem("is not USER:PASSWORD"))?;
            let (user, password) = (user.trim(), password.trim());
            if user.is_empty() || password.is_empty() {
                return Err(problem("lacks a user or a password"));
            }
            if user.contains(char::is_whitespace) {
                return Err(problem("has a space in the user's name, which no client could send"));
            }
            let too_long = || problem(&format!("is longer than {MAX_LOGIN_BYTES} bytes"));
            users.push(pad(user.as_bytes(), password.as_bytes()).ok_or_else(too_long)?);
        }
        users.sort_unstable();
        match users.len() {
            0 => Err("it names no user".into()),
            1..=MAX_USERS => Ok(Credentials { users, realm: Vec::new() }),
            _ => Err(format!("it names more than {MAX_USERS} users")),
        }
    }

    pub fn of_one(user: &[u8], password: &[u8]) -> Result<Credentials, String> {
        let too_long = || format!("together they are longer than {MAX_LOGIN_BYTES} bytes");
        Ok(Credentials {
            users: vec![pad(user, password).ok_or_else(too_long)?],
            realm: Vec::new(),
        })
    }

    /// Then `app` may log in as `app@HOSTNAME`, which is how Cyrus SASL completes a name.
    pub fn on_host(self, hostname: &[u8]) -> Credentials {
        Credentials { realm: [b"@", hostname].concat(), ..self }
    }

    pub fn accept(&self, user: &[u8], password: &[u8]) -> bool {
        (self.knows(user, password) | self.knows(&[user, &self.realm].concat(), password)).into()
    }

    /// Whether a login that was accepted earlier, perhaps under other credentials, is good under
    /// these. It is quick instead of constant in time, so it must not judge a client's guess.
    pub fn still_accept(&self, Login { user, password }: &Login) -> bool {
        let is_listed = |user: &[u8]| {
            pad(user, password).is_some_and(|login| self.users.binary_search(&login).is_ok())
        };
        is_listed(user) || is_listed(&[&user[..], &self.realm].concat())
    }

    fn knows(&self, user: &[u8], password: &[u8]) -> Choice {
        let Some(given) = pad(user, password) else { return Choice::from(0) };
        self.users.iter().fold(Choice::from(0), |found, known| found | known.ct_eq(&given))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_pair_is_accepted() {
        let users = Credentials::parse(b"# staff\r\n\r\napp : se:c ret \r\nweb:other").unwrap();
        assert!(users.accept(b"app", b"se:c ret") && users.accept(b"web", b"other"));
        let wrong = [
            ("app", "other"),
            ("app", "se:c re"),
            ("ap", "pse:c ret"),
            ("web", "other\0"),
            ("", ""),
        ];
        for (user, password) in wrong {
            assert!(!users.accept(user.as_bytes(), password.as_bytes()), "{user} {password}");
        }
    }

    #[test]
    fn a_name_is_completed_with_this_host_alone() {
        let users = Credentials::parse(b"app@here:one\nweb@there:two").unwrap().on_host(b"here");
        assert!(users.accept(b"app", b"one") && users.accept(b"app@here", b"one"));
        assert!(users.accept(b"web@there", b"two"));
        assert!(!users.accept(b"web", b"two") && !users.accept(b"app", b"two"));
    }

    #[test]
    fn an_earlier_login_is_judged_as_a_new_one_would_be() {
        let users =
            Credentials::parse(b"z:9\napp@here:one\nweb:two\na:1").unwrap().on_host(b"here");
        for user in ["z", "app", "app@here", "web", "web@here", "a", ""] {
            for password in ["9", "one", "two", "1", ""] {
                let login = Login { user: user.into(), password: password.into() };
                assert_eq!(users.still_accept(&login), users.accept(&login.user, &login.password));
            }
        }
    }

    #[test]
    fn a_bad_line_is_named_but_not_quoted() {
        let error = |file: &[u8]| Credentials::parse(file).err().unwrap();
        assert_eq!(error(b"a:b\nsecret\n"), "line 2 is not USER:PASSWORD");
        assert_eq!(error(b"a:\n"), "line 1 lacks a user or a password");
        assert_eq!(error(b"\n"), "it names no user");
    }
}
