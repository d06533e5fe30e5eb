//! Tells the CPU what will be read soon.
#![allow(unsafe_code)]

use std::sync::LazyLock;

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

/// Like [`prefetch`], for dozens in a row.
#[inline(always)]
pub fn prefetch_burst(addresses: impl Iterator<Item = *const u8>) {
    static LEVEL: LazyLock<Level> = LazyLock::new(level_for_bursts);
    match *LEVEL {
        Level::First => addresses.for_each(|address| prefetch_into(Level::First, address)),
        Level::Second => addresses.for_each(|address| prefetch_into(Level::Second, address)),
    }
}

/// Before Zen 5, the first-level cache waits for few lines at once, and drops the rest. With the
/// wrong level, multigets cost 7% more on Zen 4, and 17% more on Zen 5.
fn level_for_bursts() -> Level {
    #[cfg(target_arch = "x86_64")]
    {
        const ZEN_5_FAMILY: u32 = 0x1a;
        #[allow(unused_unsafe)]
        // SAFETY: every x86-64 CPU has this leaf.
        let signature = unsafe { std::arch::x86_64::__cpuid(1) }.eax;
        if (signature >> 8 & 0xf) + (signature >> 20 & 0xff) >= ZEN_5_FAMILY {
            return Level::First;
        }
    }
    Level::Second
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
