//! What a connection can do before it has logged in: nothing but that.

use crate::common::operation::Mode;
use crate::config::Login;
use crate::protocol::text::reply::push_line;
use crate::protocol::{Error, Request, Storage, binary};
use crate::service::Service;
use crate::service::session::{Session, Stop};

impl Service {
    #[cold]
    pub(in crate::service) fn execute_before_login(
        &mut self,
        session: &mut Session,
        request: &Request,
        out: &mut Vec<u8>,
    ) -> Option<Stop> {
        let error = match *request {
            Request::Get { is_last: false, .. } => return None,
            Request::Close => return Some(Stop::Closed),
            Request::Binary(ref request) => {
                return self.binary_without_store(session, request, out);
            }
            // The login of the text protocols: a set of any key to `USER PASSWORD`.
            Request::Storage(Storage { mode: Mode::Set, if_cas: None, value, .. }) => {
                match value
                    .map(|value| memchr::memchr(b' ', value).map(|space| value.split_at(space)))
                {
                    None => Error::LoginTooLong,
                    Some(None) => Error::BadLoginFormat,
                    Some(Some((user, password))) => {
                        let is_accepted = self.log_in(session, user, &password[1..]);
                        push_line(
                            out,
                            if is_accepted { "STORED" } else { Error::LoginFailed.line() },
                        );
                        // One guess a turn.
                        return Some(Stop::Yielded);
                    }
                }
            }
            Request::Invalid { error: error @ (Error::LineTooLong | Error::BadChunk), .. } => error,
            _ => Error::Unauthenticated,
        };
        push_line(out, error.line());
        None
    }

    /// SASL PLAIN: an identity to act as, which is ignored, then user and password, parted by NUL.
    pub(in crate::service) fn sasl_login(
        &mut self,
        session: &mut Session,
        request: &binary::Request,
    ) -> bool {
        let mut parts = request
            .value
            .filter(|_| request.key == b"PLAIN")
            .unwrap_or_default()
            .splitn(3, |&byte| byte == 0);
        let (user, password) = (parts.nth(1).unwrap_or_default(), parts.next().unwrap_or_default());
        self.log_in(session, user, password)
    }

    fn log_in(&mut self, session: &mut Session, user: &[u8], password: &[u8]) -> bool {
        let is_accepted =
            self.credentials.as_ref().is_some_and(|credentials| credentials.accept(user, password));
        self.traffic.logins += 1;
        self.traffic.failed_logins += u64::from(!is_accepted);
        if is_accepted {
            session.is_logged_in = true;
            self.peers
                .note_login(session.id, Login { user: user.into(), password: password.into() });
        }
        is_accepted
    }
}
