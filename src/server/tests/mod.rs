//! The hub with fake sockets and a virtual clock. A seed replays any failure.

mod handover;
mod handshakes;
mod healthy_clients;
mod shortage;
mod simulation;
mod slow_clients;
mod succession;
mod turns;
mod world;
