//! Tells the CPU what will be read soon.
#![allow(unsafe_code)]

#[derive(Clone, Copy)]
enum Level {
    First,
    Second,
}

/// Starts loading the cache line at `address` without waiting for it.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    prefetch_into(Level::First, address);
}

/// Like [`prefetch`], for one of dozens in a row. It loads only into the second-level cache, as
/// the first waits for fewer lines at once, and some CPUs drop the rest.
#[inline(always)]
pub fn prefetch_in_burst<T>(address: *const T) {
    prefetch_into(Level::Second, address);
}

#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
fn prefetch_into<T>(level: Level, address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch cannot fault, whatever the address, and every x86-64 CPU has it.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
        match level {
            Level::First => _mm_prefetch(address.cast(), _MM_HINT_T0),
            Level::Second => _mm_prefetch(address.cast(), _MM_HINT_T1),
        }
    }
}

/// Touches each system page of bytes that the kernel is about to copy. Its copy meets the misses
/// in the TLB one after the other, and here they overlap.
#[inline]
pub fn prefetch_pages(bytes: &[u8]) {
    bytes.iter().step_by(4096).for_each(|byte| prefetch(byte));
}
