//! Gives the system back what connections have freed. `malloc` would keep it for ever.
#![allow(unsafe_code)]

use crate::limits::{KIB, MIB};

/// About what a connection takes beside its buffers, with TLS or a reply of many large values.
const CONNECTION_BYTES: usize = 4 * KIB;
/// Giving this much back takes about 200 µs.
const STEP_BYTES: usize = 2 * MIB;
const LEAST_BYTES: usize = 128 * KIB;

#[derive(Default)]
pub struct Heap {
    /// The most that was in use since the last time.
    peak_bytes: usize,
}

impl Heap {
    /// Busy clients will soon need it again, so less than a step goes back only when all `is_quiet`.
    /// True if it gave some back.
    #[inline]
    pub fn follow(&mut self, buffer_bytes: usize, connections: usize, is_quiet: bool) -> bool {
        let bytes = buffer_bytes + connections * CONNECTION_BYTES;
        self.peak_bytes = self.peak_bytes.max(bytes);
        if self.peak_bytes - bytes < if is_quiet { LEAST_BYTES } else { STEP_BYTES } {
            return false;
        }
        self.peak_bytes = bytes;
        #[cfg(target_env = "gnu")]
        // SAFETY: it only gives back pages that hold no allocation.
        unsafe {
            libc::malloc_trim(0)
        };
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_goes_back_in_steps_and_the_rest_when_all_is_quiet() {
        let mut heap = Heap::default();
        let steps = (0..=3500).rev().filter(|&left| heap.follow(left * 16 * KIB, left, false));
        assert_eq!(steps.count(), 33);
        assert!(heap.follow(0, 0, true) && !heap.follow(0, 0, true));
    }
}
