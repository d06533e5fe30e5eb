//! Handovers at random moments, in which either side may die.

use super::plan::{MEMORY_BYTES, pick};
use super::{Connected, Simulation};
use crate::server::tests::succession::{FIRST_ID_IN_TRANSIT, Succession};
use crate::server::tests::world::below_one_of;

#[derive(Default)]
pub enum Handover {
    #[default]
    None,
    Leaving {
        since_ms: u64,
    },
    Arriving(Succession),
}

impl Simulation<'_> {
    pub(super) fn begin_handover(&mut self) {
        if let Handover::None = self.handover {
            self.world.hub.begin_leaving();
            self.handover = Handover::Leaving { since_ms: self.world.now.uptime_ms };
        }
    }

    /// What the loop does after a turn.
    pub(super) fn step_handover(&mut self) {
        self.handover = match std::mem::take(&mut self.handover) {
            Handover::None => Handover::None,
            Handover::Leaving { since_ms } => self.leave(since_ms),
            // Most moves would be over before any request had come.
            Handover::Arriving(succession) if self.random.usize(..3) > 0 => {
                Handover::Arriving(succession)
            }
            Handover::Arriving(succession) => self.arrive(succession),
        };
    }

    fn leave(&mut self, since_ms: u64) -> Handover {
        let now = self.world.now;
        let is_ready = self.world.hub.prepare_to_leave(now.uptime_ms - since_ms, now)
            && self.udp.run.answered() == self.udp.batch.len();
        self.follow_events();
        if self.world.hub.is_stopping() || self.random.usize(..if is_ready { 8 } else { 200 }) == 0
        {
            self.count("a successor that died before it took over");
            self.world.hub.describe();
            self.world.hub.stay();
            return Handover::None;
        } else if !is_ready {
            return Handover::Leaving { since_ms };
        }
        self.plan.config.store.memory_bytes = pick(&mut self.random, &MEMORY_BYTES);
        let clients = self.connected.values_mut().map(|it| &mut it.client);
        let succession = self.world.hand_over(&self.plan.config, 0, clients);
        if self.random.usize(..4) == 0 {
            succession.answers_left.set(below_one_of(&[3, 30, 300], &mut self.random));
        }
        self.model.begin_move(&self.world.hub.service.store);
        self.arrive(succession)
    }

    fn arrive(&mut self, mut succession: Succession) -> Handover {
        let mut clients = Vec::from_iter(self.connected.values_mut().map(|it| &mut it.client));
        let goes_on = self.world.take_a_step(&mut succession, &mut clients);
        let connected = std::mem::take(&mut self.connected).into_values();
        self.connected = connected.map(|it| (it.client.id, it)).collect();
        self.follow_events();
        let store = &self.world.hub.service.store;
        let is_lost = self.world.hub.service.arrival().is_some_and(|arrival| arrival.is_lost());
        if is_lost {
            let old = &succession.donor.borrow().store;
            let is_there =
                |store: &crate::store::Store, key: &str| store.has_key(store.key(key.as_bytes()));
            let lost = self.model.keys().filter(|key| is_there(old, key) && !is_there(store, key));
            Vec::from_iter(lost.cloned()).iter().for_each(|key| _ = self.model.remove(key));
        }
        let is_in_transit = |id: &usize| *id >= FIRST_ID_IN_TRANSIT;
        if goes_on {
            if self.connected.keys().any(is_in_transit) {
                self.count("a connection whose bytes came later");
            }
            return Handover::Arriving(succession);
        }
        self.model.end_move(store);
        let has_died = succession.answers_left.get() == 0;
        self.count(if has_died { "a predecessor that died" } else { "a whole handover" });
        self.connected.retain(|id, _| {
            assert!(has_died || !is_in_transit(id), "a connection was left behind");
            !is_in_transit(id)
        });
        Handover::None
    }
}

impl Connected {
    pub fn is_in_transit(&self) -> bool {
        self.client.id >= FIRST_ID_IN_TRANSIT
    }
}
