//! A client of the service without a socket, for tests and fuzzing.

use super::{Credentials, DatagramRun, LargeValues, Output, Peer, Service, Session, Stop};
use crate::common::time::Now;
use crate::config::{Invocation, parse};
use crate::limits::WRITE_BYTES;
use crate::protocol::datagrams::Replies;
use crate::store::Store;

pub struct TestPeer {
    pub service: Service,
    pub session: Session,
    input: Vec<u8>,
    pub now: Now,
    pub is_closed: bool,
}

impl TestPeer {
    /// With `-Y`, the one user is `app`, with the password `secret`.
    pub fn new(flags: &str) -> TestPeer {
        let Ok(Invocation::Serve(mut config)) = parse(flags.split_whitespace()) else {
            panic!("bad flags: {flags}")
        };
        config.store.seed = Some(1);
        let now = Now { uptime_ms: 0, unix_ms: 1_800_000_000_000 };
        let credentials =
            config.auth_file.as_ref().map(|_| Credentials::parse(b"app:secret").unwrap());
        let mut service =
            Service::new(Store::new(config.store.clone(), now).unwrap(), &config, credentials);
        let session = service.open(
            0,
            config.protocol,
            Peer { address: None, listener: "unix:test".into() },
            now,
        );
        TestPeer { service, session, input: Vec::new(), now, is_closed: false }
    }

    /// The replies to all that can run once `bytes` have arrived.
    pub fn send(&mut self, bytes: &[u8], at_end: bool) -> Vec<u8> {
        self.input.extend_from_slice(bytes);
        let (mut replies, mut taken) = (Vec::new(), 0);
        while !self.is_closed {
            let (mut bytes, mut large_values) = (Vec::new(), LargeValues::default());
            let out = &mut Output::new(&mut bytes, &mut large_values, WRITE_BYTES);
            let (len, stop) =
                self.service.run(&mut self.session, &self.input[taken..], at_end, out, self.now);
            large_values.drain_into(&mut replies, &bytes, &mut self.service.store);
            taken += len;
            self.is_closed = matches!(stop, Stop::Closed | Stop::ShutDown);
            if stop == Stop::NeedsInput {
                break;
            }
        }
        self.input.drain(..taken);
        replies
    }

    #[cfg(test)]
    pub fn reconnect(&mut self) {
        let fresh = Session::new(0, self.service.config.protocol);
        self.service.close(std::mem::replace(&mut self.session, fresh), super::Ending::Normal);
        let peer = Peer { address: None, listener: "unix:test".into() };
        self.session = self.service.open(0, self.service.config.protocol, peer, self.now);
        (self.input, self.is_closed) = (Vec::new(), false);
    }

    /// The reply to each, without its headers.
    pub fn send_datagrams(&mut self, datagrams: &[&[u8]]) -> Vec<Vec<u8>> {
        let (mut run, mut messages) = (DatagramRun::default(), vec![Vec::new(); datagrams.len()]);
        run.restart(self.service.config.protocol);
        while run.answered() < datagrams.len() {
            let mut replies = Replies::default();
            self.service.run_datagrams(&mut run, datagrams, &mut replies, self.now);
            for reply in replies.datagrams {
                let (header, payload) = replies.bytes[reply.range].split_at(8);
                assert_eq!(header[..2], datagrams[reply.to][..2]);
                messages[reply.to].extend_from_slice(payload);
            }
        }
        messages
    }

    /// Sends the pieces one by one, and then closes.
    pub fn converse<'a>(mut self, pieces: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
        let mut replies: Vec<u8> = pieces.flat_map(|piece| self.send(piece, false)).collect();
        replies.extend(self.send(b"", true));
        replies
    }
}
