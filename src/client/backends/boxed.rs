//! A backend that is chosen at run time.

use std::time::Duration;

use crate::client::contract::{Deleted, Deletion};
use crate::client::{
    Backend, Delta, Error, Expiry, Item, Key, Outcome, Read, Result, ServerStats, Write,
};

macro_rules! forward {
    ($($method:ident($($name:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $method(&mut self, $($name: $type),*) -> $result {
            (**self).$method($($name),*)
        }
    )*};
}

impl Backend for Box<dyn Backend> {
    forward! {
        get(keys: &[Key], read: Read) -> Result<Vec<Option<Item>>>;
        store(key: &Key, write: Write) -> Result<Outcome>;
        store_many(writes: &[(&Key, Write)]) -> Result<Vec<Outcome>>;
        count(key: &Key, delta: Delta) -> Result<Option<u64>>;
        touch(key: &Key, expiry: Expiry) -> Result<bool>;
        delete(key: &Key) -> Result<bool>;
        delete_many(keys: &[Key]) -> Result<usize>;
        flush(delay: Duration, stagger: Duration) -> Result<()>;
        stats() -> Vec<ServerStats>;
        take_hidden_failures() -> Vec<Error>;
        delete_and_find_leases(deletion: Deletion) -> Deleted;
        front_level() -> Option<(&mut dyn Backend, Duration)>;
    }

    fn concurrent_handle(&self) -> Option<Box<dyn Backend>> {
        (**self).concurrent_handle()
    }
}
