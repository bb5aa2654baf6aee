//! The one kind of memory that queues share. A model checker and a simulated cache stand in for it.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// A sequentially consistent word with a cache line to itself.
#[allow(unreachable_pub, reason = "it bounds public types, and is sealed by being unnamed")]
pub trait Word: Send + Sync {
    fn new(value: u64) -> Self;

    fn load(&self) -> u64;

    fn store(&self, value: u64);

    /// Returns the old value: as `Ok` if `change` gave a new one, and else without writing.
    fn update(&self, change: impl FnMut(u64) -> Option<u64>) -> Result<u64, u64>;

    fn add(&self, amount: u64) -> u64 {
        self.update(|old| Some(old.wrapping_add(amount))).unwrap_or_else(|old| old)
    }

    /// Subtracts as much of `most` as there is, and returns that.
    fn take(&self, most: u64) -> u64 {
        self.update(|old| (old > 0).then(|| old.saturating_sub(most)))
            .map_or(0, |old| old.min(most))
    }

    fn set_bits(&self, bits: u64) {
        let _ = self.update(|old| (old & bits != bits).then_some(old | bits));
    }

    /// Says whether any was set.
    fn clear_bits(&self, bits: u64) -> bool {
        self.update(|old| (old & bits != 0).then_some(old & !bits)).is_ok()
    }
}

/// Twice a line, because x86 fetches lines in pairs.
#[allow(unreachable_pub, reason = "it is the default of public types")]
#[repr(align(128))]
pub struct Line(AtomicU64);

impl Word for Line {
    fn new(value: u64) -> Self {
        Self(value.into())
    }

    #[inline]
    fn load(&self) -> u64 {
        self.0.load(SeqCst)
    }

    #[inline]
    fn store(&self, value: u64) {
        self.0.store(value, SeqCst);
    }

    #[inline]
    fn update(&self, change: impl FnMut(u64) -> Option<u64>) -> Result<u64, u64> {
        self.0.fetch_update(SeqCst, SeqCst, change)
    }
}

pub(crate) fn words<W: Word>(count: usize, value: u64) -> Vec<W> {
    (0..count).map(|_| W::new(value)).collect()
}
