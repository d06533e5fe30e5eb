//! `ebbcache-cli` as a script would run it.

mod dumps;
mod items;
mod jobs;
mod keys;
mod locks;
mod observing;
mod options;
mod scripts;
mod support;
mod tables;
