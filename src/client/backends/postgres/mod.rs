//! A cache in Postgres.

mod database;
mod session;
mod table;

pub use table::Postgres;
