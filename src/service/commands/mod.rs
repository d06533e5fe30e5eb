//! What each command does. Its parser has the same name under `protocol`.

mod admin;
mod binary;
mod listings;
mod meta;
mod text;
mod uploads;
