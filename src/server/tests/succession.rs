//! One hub hands over to another, with no process or socket between them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::world::{Client, FakeSocket, World, new_hub};
use crate::common::probe::{self, Event};
use crate::config::Config;
use crate::protocol::Protocol;
use crate::server::hub::{Arrivals, Donor};
use crate::service::{Peer, Predecessor, Question};
use crate::store::{Cursor, Store};

/// The id of a client whose connection has left one hub, and has yet to reach the next.
pub const FIRST_ID_IN_TRANSIT: usize = 1 << 20;

pub struct Succession {
    pub donor: Rc<RefCell<Donor>>,
    /// It dies in the middle of the answer after so many.
    pub answers_left: Rc<Cell<usize>>,
    arrivals: Arrivals<FakeSocket>,
}

struct Line {
    donor: Rc<RefCell<Donor>>,
    answers_left: Rc<Cell<usize>>,
    answer: Vec<u8>,
}

impl Predecessor for Line {
    fn ask(&mut self, question: Question, body: &[u8]) -> Option<&[u8]> {
        let donor = &mut *self.donor.borrow_mut();
        let Some(left) = self.answers_left.get().checked_sub(1) else {
            let mut cursor = Some(Cursor::default()).filter(|_| question != Question::Bytes);
            while let Some(at) = cursor {
                cursor = donor.store.scan(at, |item| {
                    probe::note(|| Event::LeftOut(item.key().into()));
                    true
                });
            }
            return None;
        };
        self.answers_left.set(left);
        self.answer.clear();
        donor.answer(question, body, &mut self.answer).expect("the question is well formed");
        Some(&self.answer)
    }

    fn dismiss(&mut self) {}
}

impl World {
    /// The hub must be ready to leave. The new one's uptime is `clock_lead_ms` shorter.
    pub fn hand_over<'a>(
        &mut self,
        config: &Config,
        clock_lead_ms: u64,
        clients: impl Iterator<Item = &'a mut Client>,
    ) -> Succession {
        let description = self.hub.describe();
        let arrivals = Arrivals::decode(&description.body, self.hub.transports().cloned()).unwrap();
        clients.for_each(|client| client.id += FIRST_ID_IN_TRANSIT);
        self.now.uptime_ms -= clock_lead_ms;
        let hub = new_hub(config, Store::new(config.store.clone(), self.now).unwrap());
        let donor = std::mem::replace(&mut self.hub, hub).into_donor(description);
        let (donor, answers_left) = (Rc::new(RefCell::new(donor)), Rc::new(Cell::new(usize::MAX)));
        let line =
            Line { donor: donor.clone(), answers_left: answers_left.clone(), answer: vec![] };
        self.hub.begin_arriving(&arrivals, Box::new(line), clock_lead_ms, self.now);
        Succession { donor, answers_left, arrivals }
    }

    /// Gives the clients whose connections are whole their new ids.
    pub fn adopt_whole(
        &mut self,
        arrivals: &mut Arrivals<FakeSocket>,
        clients: &mut [&mut Client],
    ) {
        while let Some((socket, passed)) = arrivals.next_whole() {
            let client = clients.iter_mut().find(|client| socket.belongs_to(client)).unwrap();
            client.id = self.hub.next_id();
            let (readiness, peer) =
                (socket.register(), Peer { address: None, listener: "test".into() });
            self.hub.adopt(socket, passed, Protocol::Auto, peer, self.now);
            readiness.into_iter().for_each(|readiness| self.hub.note_event(client.id, readiness));
        }
    }

    /// False at the end of the move.
    pub fn take_a_step(
        &mut self,
        succession: &mut Succession,
        clients: &mut [&mut Client],
    ) -> bool {
        self.adopt_whole(&mut succession.arrivals, clients);
        self.hub.take_a_step(&mut succession.arrivals, self.now).is_none()
    }
}
