//! A session as it passes to another server. docs/formats.md has the bytes.

use crate::common::fields::{Fields, PushField};
use crate::config::Login;
use crate::protocol::text::reply::push_line;
use crate::protocol::{Parser, Protocol, Request};
use crate::service::job::Job;
use crate::service::session::{GetProgress, Session};
use crate::service::{LargeValues, Service};

/// Each has its position as its number in the format.
const GET_PROGRESS: [GetProgress; 3] =
    [GetProgress::NothingFound, GetProgress::Found, GetProgress::Failed];

pub struct PassedSession {
    parser: Parser,
    get: GetProgress,
    login: Option<Login>,
    withheld: Option<Box<[u8]>>,
    outdated: Option<Box<[u8]>>,
}

impl PassedSession {
    /// `input_bytes` is how much input the session will be given at first.
    pub fn decode(fields: &mut Fields, input_bytes: usize) -> Option<PassedSession> {
        let parser = Parser::decode(fields, input_bytes)?;
        let get = *GET_PROGRESS.get(usize::from(fields.u8()?))?;
        let mut string = || fields.string().map(|it| (!it.is_empty()).then(|| Box::from(it)));
        let [user, password, withheld, outdated]: [Option<Box<[u8]>>; 4] =
            [string()?, string()?, string()?, string()?];
        let login = |user: Box<[u8]>| Login {
            user: user.into(),
            password: password.unwrap_or_default().into(),
        };
        Some(PassedSession { parser, get, login: user.map(login), withheld, outdated })
    }
}

impl Session {
    /// A job's place means nothing under another hash, and a value that was given up is gone.
    pub fn can_pass(&self) -> bool {
        let has_its_value = self.upload.as_ref().is_none_or(|upload| upload.value.is_some());
        has_its_value && self.job.is_none() && !self.is_watcher
    }

    pub fn is_between_requests(&self) -> bool {
        self.upload.is_none() && self.parser.is_between_requests()
    }

    /// What it has taken of its input for an upload.
    pub fn upload_len(&self) -> usize {
        self.upload.as_ref().map_or(0, |upload| upload.request.len() + upload.diverted)
    }

    pub fn break_off_listing(&mut self, out: &mut Vec<u8>) {
        self.job = None;
        push_line(out, "SERVER_ERROR the listing was cut short by a handover");
    }

    pub fn is_listing_keys(&self) -> bool {
        matches!(self.job.as_deref(), Some(Job::List { .. }))
    }
}

impl Service {
    pub fn encode_session(&self, session: &Session, out: &mut Vec<u8>) {
        session.parser.encode(out);
        out.push(GET_PROGRESS.iter().position(|&it| it == session.get).expect("it is listed") as u8);
        let login = self.peers.login(session.id);
        out.push_string(login.map_or(b"", |login| &login.user));
        out.push_string(login.map_or(b"", |login| &login.password));
        out.push_string(session.withheld.as_deref().unwrap_or_default());
        out.push_string(session.outdated.as_deref().unwrap_or_default());
    }

    /// The input that its upload has taken so far, in the form of replies that are to be sent.
    pub fn take_upload(&mut self, session: &mut Session) -> (Vec<u8>, LargeValues) {
        let Some(upload) = session.upload.take() else { return Default::default() };
        let value = upload.value.and_then(|value| value.into_outgoing(&mut self.store));
        (
            upload.request,
            value.map(|it| LargeValues::of_one(upload.head_len, it)).unwrap_or_default(),
        )
    }

    /// Makes a session that was just opened go on as the passed one. Its login is judged anew.
    pub fn resume_session(&mut self, session: &mut Session, passed: PassedSession) {
        let PassedSession { parser, get, login, withheld, outdated } = passed;
        if !parser.is_new() || session.parser.protocol() == Protocol::Auto {
            session.parser = parser;
        }
        if let Some(key) = &outdated {
            self.fetch_for(&[&Request::Delete { key, noreply: true }]);
        }
        (session.get, session.withheld, session.outdated) = (get, withheld, outdated);
        let is_good =
            |login: &Login| self.credentials.as_ref().is_none_or(|it| it.still_accept(login));
        match login.filter(is_good) {
            Some(login) => {
                session.is_logged_in = true;
                self.peers.note_login(session.id, login);
            }
            // Its next run logs it out, or closes it if it is in the middle of a request.
            None if self.credentials.is_some() && !parser.is_new() => self.peers.revoke(session.id),
            None => {}
        }
    }
}
