//! Tells the CPU what will be read soon.
#![allow(unsafe_code)]

/// Starts loading the cache line at `address` without waiting for it.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch cannot fault, whatever the address, and every x86-64 CPU has it.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Like [`prefetch`], for one of dozens in a row. It loads only into the second-level cache, as
/// the first waits for fewer lines at once, and some CPUs drop the rest.
#[inline(always)]
pub fn prefetch_in_burst<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as above.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T1);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Touches each system page of bytes that the kernel is about to copy. Its copy meets the misses
/// in the TLB one after the other, and here they overlap.
#[inline]
pub fn prefetch_pages(bytes: &[u8]) {
    bytes.iter().step_by(4096).for_each(|byte| prefetch(byte));
}
