//! Fake sockets, and a loop to drive the hub with them.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::rc::{Rc, Weak};

use crate::common::probe::scale;
use crate::common::time::Now;
use crate::config::{Budgets, Config};
use crate::limits::{KIB, MIB, SEGMENT_BYTES};
use crate::protocol::Protocol;
use crate::server::hub::Hub;
use crate::server::net::transport::{Readiness, Transport};
use crate::service::{Credentials, Peer, Service};
use crate::store::Store;

pub const STORED: &[u8] = b"STORED\r\n";
pub const END: &[u8] = b"END\r\n";
pub const NO_MEMORY: &[u8] = b"SERVER_ERROR out of memory storing object\r\n";
pub const TOO_LARGE: &[u8] = b"SERVER_ERROR object too large for cache\r\n";

/// Both directions of a connection, as the kernel would hold them.
#[derive(Default)]
pub struct Wire {
    pub to_server: VecDeque<u8>,
    pub to_client: Vec<u8>,
    /// What the server may still write before the client reads.
    pub window: usize,
    /// What the server has written beyond the window, and its kernel holds.
    unsent: Vec<u8>,
    /// What the kernel has sent and still holds, with the time at which each is acknowledged.
    unacknowledged: VecDeque<(u64, usize)>,
    most_unacknowledged_bytes: usize,
    round_trip_ms: u64,
    now_ms: u64,
    /// What the server has read, and what was acknowledged to it.
    pub moved_bytes: usize,
    /// The most that the server's kernel holds in each direction.
    kernel_bytes: usize,
    /// Of what the client has sent, the most that has arrived.
    pub receive_buffer_bytes: usize,
    /// Of that, what the server allows for sending.
    unsent_limit: Option<usize>,
    /// Received and sent since the server last took these.
    wire_bytes: [usize; 2],
    resets_on_close: bool,
    pub is_window_wide: bool,
    was_hung_up: bool,
    has_fin: bool,
    is_reset: bool,
    wants_room: bool,
    pub is_output_closed: bool,
    /// As under TLS: what arrives is the transport's own.
    pub is_handshaking: bool,
    /// Reads, writes and acknowledgements.
    pub calls: [usize; 3],
}

impl Wire {
    fn deliver(&mut self) {
        let len = self.unsent.len().min(self.window);
        self.to_client.extend(self.unsent.drain(..len));
        self.window -= len;
        self.unacknowledged.extend((len > 0).then_some((self.now_ms + self.round_trip_ms, len)));
        let on_the_wire = self.queued_bytes() - self.unsent.len();
        self.most_unacknowledged_bytes = self.most_unacknowledged_bytes.max(on_the_wire);
        while let Some(&(_, len)) = self.unacknowledged.front().filter(|it| it.0 <= self.now_ms) {
            self.moved_bytes += len;
            self.unacknowledged.pop_front();
        }
    }

    pub fn queued_bytes(&self) -> usize {
        self.unsent.len() + self.unacknowledged.iter().map(|&(_, len)| len).sum::<usize>()
    }
}

#[derive(Clone)]
pub struct FakeSocket(pub Rc<RefCell<Wire>>);

impl FakeSocket {
    pub fn belongs_to(&self, client: &Client) -> bool {
        Rc::ptr_eq(&self.0, &client.wire)
    }

    /// With another server's poll, which then tells of what has come before.
    pub fn register(&self) -> Option<Readiness> {
        let wire = &mut *self.0.borrow_mut();
        wire.wants_room = false;
        let ends_reads_early = wire.has_fin || wire.is_reset;
        let has_input = ends_reads_early || !wire.to_server.is_empty();
        has_input.then_some(Readiness { has_input, has_room: false, ends_reads_early })
    }
}

impl Drop for FakeSocket {
    fn drop(&mut self) {
        let wire = &mut *self.0.borrow_mut();
        if wire.resets_on_close {
            wire.unsent.clear();
        }
    }
}

impl Transport for FakeSocket {
    fn read(&mut self, spaces: &mut [IoSliceMut]) -> io::Result<usize> {
        let wire = &mut *self.0.borrow_mut();
        wire.calls[0] += 1;
        if wire.is_handshaking {
            wire.to_server.clear();
        }
        match wire.to_server.make_contiguous().len() {
            0 if wire.is_reset => Err(ErrorKind::ConnectionReset.into()),
            0 if !wire.has_fin => Err(ErrorKind::WouldBlock.into()),
            _ => {
                let lens = spaces.iter_mut().map(|space| wire.to_server.read(space));
                lens.sum::<io::Result<usize>>().inspect(|len| {
                    wire.moved_bytes += len;
                    wire.wire_bytes[0] += len;
                })
            }
        }
    }

    fn write(&mut self, pieces: &[IoSlice]) -> io::Result<usize> {
        let wire = &mut *self.0.borrow_mut();
        wire.calls[1] += 1;
        if wire.is_reset || wire.was_hung_up {
            return Err(ErrorKind::BrokenPipe.into());
        }
        // The kernel takes a whole segment if it takes anything.
        let limit = wire.unsent_limit.unwrap_or(usize::MAX);
        let limit = if wire.unsent.len() < limit { limit.max(SEGMENT_BYTES) } else { limit };
        let most_unsent = wire.kernel_bytes.min(limit);
        let room = wire.window.saturating_add(most_unsent.saturating_sub(wire.unsent.len()));
        let mut left = room;
        for piece in pieces {
            let len = piece.len().min(left);
            wire.unsent.extend_from_slice(&piece[..len]);
            left -= len;
        }
        wire.deliver();
        wire.wire_bytes[1] += room - left;
        if room == 0 { Err(ErrorKind::WouldBlock.into()) } else { Ok(room - left) }
    }

    fn watch_for_room(&mut self) -> io::Result<()> {
        self.0.borrow_mut().wants_room = true;
        Ok(())
    }

    fn acknowledge(&mut self) {
        self.0.borrow_mut().calls[2] += 1;
    }

    fn close_output(&mut self) {
        self.0.borrow_mut().is_output_closed = true;
    }

    fn hang_up(&mut self) {
        let wire = &mut *self.0.borrow_mut();
        (wire.is_output_closed, wire.has_fin, wire.was_hung_up) = (true, true, true);
    }

    fn unread_bytes(&self) -> usize {
        self.0.borrow().to_server.len().min(self.0.borrow().receive_buffer_bytes)
    }

    fn queued_bytes(&self) -> usize {
        let wire = self.0.borrow();
        if wire.is_reset { 0 } else { wire.queued_bytes() }
    }

    fn take_wire_bytes(&mut self) -> [usize; 2] {
        std::mem::take(&mut self.0.borrow_mut().wire_bytes)
    }

    fn widen_window(&mut self) {
        self.0.borrow_mut().is_window_wide = true;
    }

    fn limit_unsent(&mut self, bytes: usize) {
        self.0.borrow_mut().unsent_limit = Some(bytes);
    }

    fn reset_on_close(&mut self) {
        self.0.borrow_mut().resets_on_close = true;
    }

    fn has_delivered_all(&self) -> bool {
        self.0.borrow().to_client.is_empty() && self.0.borrow().unsent.is_empty()
    }

    fn is_handshaking(&self) -> bool {
        self.0.borrow().is_handshaking
    }

    fn held_bytes(&self) -> usize {
        usize::from(self.is_handshaking())
    }
}

pub struct Client {
    pub id: usize,
    pub wire: Rc<RefCell<Wire>>,
}

impl Client {
    pub fn is_closed(&self) -> bool {
        Rc::strong_count(&self.wire) == 1
    }

    pub fn give_kernel_buffers(&self, bytes: usize) {
        self.wire.borrow_mut().kernel_bytes = bytes;
    }

    /// The replies that the server's kernel holds back, also after the server has closed.
    pub fn kernel_bytes(&self) -> usize {
        self.wire.borrow().unsent.len()
    }

    pub fn can_take_replies(&self) -> bool {
        let wire = self.wire.borrow();
        wire.window > 0 || wire.is_reset || wire.was_hung_up
    }

    pub fn was_cut_off(&self) -> bool {
        self.wire.borrow().was_hung_up
    }
}

pub struct World {
    pub hub: Hub<FakeSocket>,
    pub now: Now,
    pub turns: u64,
    /// In units of work.
    pub longest_turn: u64,
    budgets: Budgets,
    /// Those with a round trip.
    distant: Vec<Weak<RefCell<Wire>>>,
}

pub fn new_hub(config: &Config, store: Store) -> Hub<FakeSocket> {
    let credentials = config.auth_file.as_ref().map(|_| Credentials::parse(b"app:secret").unwrap());
    Hub::new(config, Service::new(store, config, credentials))
}

impl World {
    pub fn new(flags: &str) -> World {
        World::with(&Config::from_flags(flags))
    }

    pub fn with(config: &Config) -> World {
        let now = Now { uptime_ms: 0, unix_ms: 1_800_000_000_000 };
        let hub = new_hub(config, Store::new(config.store.clone(), now).unwrap());
        World { hub, now, turns: 0, longest_turn: 0, budgets: config.budgets, distant: Vec::new() }
    }

    /// Saves the store, and loads it into a new server at a later time. Returns the items that were
    /// left out.
    pub fn restart(&mut self, config: &Config, later: Now) -> u64 {
        let new_store = || Store::new(config.store.clone(), later).unwrap();
        let (mut store, mut file) = (new_store(), Vec::new());
        let mut old = std::mem::replace(&mut self.hub, new_hub(config, new_store())).service.store;
        old.set_time(std::mem::replace(&mut self.now, later));
        old.save(&mut file).unwrap();
        let loaded = store.load(&file[..]).unwrap();
        self.hub = new_hub(config, store);
        loaded.left_out
    }

    pub fn connect(&mut self, window: usize) -> Client {
        self.add(Wire { window, ..Wire::default() })
    }

    pub fn connect_over_link(&mut self, window: usize, round_trip_ms: u64) -> Client {
        let now_ms = self.now.uptime_ms;
        let client = self.add(Wire { window, round_trip_ms, now_ms, ..Wire::default() });
        self.distant.push(Rc::downgrade(&client.wire));
        client
    }

    pub fn connect_handshaking(&mut self) -> Client {
        self.add(Wire { window: usize::MAX, is_handshaking: true, ..Wire::default() })
    }

    fn add(&mut self, wire: Wire) -> Client {
        let client = Client { id: self.hub.next_id(), wire: Rc::new(RefCell::new(wire)) };
        client.wire.borrow_mut().receive_buffer_bytes = usize::MAX;
        self.hub.add(
            FakeSocket(client.wire.clone()),
            Protocol::Auto,
            Peer { address: None, listener: "test".into() },
            self.now,
        );
        client
    }

    pub fn connect_many(&mut self, count: usize, window: usize) -> Vec<Client> {
        (0..count).map(|_| self.connect(window)).collect()
    }

    /// One edge, however much arrives. Returns how much did.
    pub fn send(&mut self, client: &Client, bytes: &[u8]) -> usize {
        if client.wire.borrow().has_fin {
            return 0;
        }
        client.wire.borrow_mut().to_server.extend(bytes);
        self.raise(client, Readiness { has_input: true, ..Readiness::default() });
        bytes.len()
    }

    pub fn half_close(&mut self, client: &Client) {
        client.wire.borrow_mut().has_fin = true;
        self.raise(client, Readiness { has_input: true, has_room: false, ends_reads_early: true });
    }

    /// What has arrived can still be read, as on Linux.
    pub fn reset(&mut self, client: &Client) {
        client.wire.borrow_mut().is_reset = true;
        self.raise(client, Readiness { has_input: true, has_room: true, ends_reads_early: true });
    }

    /// Takes what has arrived, and opens the window.
    pub fn receive(&mut self, client: &Client, window: usize) -> Vec<u8> {
        let mut wire = client.wire.borrow_mut();
        let has_room = std::mem::replace(&mut wire.window, window) == 0 && wire.wants_room;
        wire.deliver();
        let bytes = std::mem::take(&mut wire.to_client);
        drop(wire);
        if has_room {
            self.raise(client, Readiness { has_room, ..Readiness::default() });
        }
        bytes
    }

    fn raise(&mut self, client: &Client, readiness: Readiness) {
        if !client.is_closed() {
            self.hub.note_event(client.id, readiness);
        }
    }

    /// Returns its work.
    pub fn turn(&mut self) -> u64 {
        self.distant.retain(|wire| wire.strong_count() > 0);
        for wire in self.distant.iter().filter_map(Weak::upgrade) {
            wire.borrow_mut().now_ms = self.now.uptime_ms;
            wire.borrow_mut().deliver();
        }
        let (before, mut micros) = (self.hub.work(), (0..).step_by(60));
        self.hub.serve(self.now, || micros.next().unwrap());
        self.hub.maintain(self.now);
        self.turns += 1;
        let wires = self.distant.iter().filter_map(Weak::upgrade);
        let on_the_wires: usize = wires.map(|wire| wire.borrow().most_unacknowledged_bytes).sum();
        let Service { store, traffic, .. } = &self.hub.service;
        let used = store.resident_page_bytes() + traffic.buffer_bytes;
        let allowed = store.settings().memory_bytes + self.budgets.buffer_bytes;
        // Until those that stall are given up, each may hold a small request or reply beyond it.
        assert!(
            used <= allowed + on_the_wires + 2 * MIB + self.hub.connections() * 32 * KIB,
            "{used} bytes"
        );
        self.longest_turn = self.longest_turn.max(self.hub.work() - before);
        self.hub.work() - before
    }

    /// With this world's clock, a turn serves at most eight groups. Each may pass its budget by one
    /// request that makes room for itself.
    pub fn most_work(&self) -> u64 {
        8 * (3 * scale().visit_work + 1000) + 2 * scale().maintenance_work
    }

    /// Runs until the loop would sleep.
    pub fn settle(&mut self) {
        for _ in 0..100_000 {
            let is_due = self.hub.next_maintenance_ms().is_some_and(|at| at <= self.now.uptime_ms);
            if !self.hub.has_turns_to_give() && !is_due {
                return;
            }
            self.turn();
        }
        panic!("the loop spins");
    }

    pub fn wait_ms(&mut self, ms: u64) {
        for _ in 0..ms / 50 {
            self.now = self.now.plus_ms(50);
            self.settle();
        }
    }

    /// A little longer than it takes to find that a client has stalled.
    pub fn wait_for_stalls(&mut self) {
        self.wait_ms(1400);
    }

    /// The reply, without any time passing.
    pub fn ask(&mut self, client: &Client, request: &[u8]) -> Vec<u8> {
        self.send(client, request);
        self.settle();
        self.receive(client, usize::MAX)
    }
}

pub fn set(key: &str, exptime: u64, value: &[u8]) -> Vec<u8> {
    [format!("set {key} 0 {exptime} {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat()
}

pub fn hit(key: &str, value: &[u8]) -> Vec<u8> {
    [format!("VALUE {key} 0 {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat()
}

pub fn below_one_of(bounds: &[usize], random: &mut fastrand::Rng) -> usize {
    let bound = bounds[random.usize(..bounds.len())];
    random.usize(..bound)
}

/// No two stretches of it are alike, so bytes out of place are noticed.
pub fn value(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
