//! The throttle wheel: queues that wait for virtual time, as a set for each stretch of it.
//!
//! Time itself is the wheel's index. A queue parks and then reads the time, and whoever moves time
//! then empties the buckets that it has passed, so one of them sees the other.

use crate::tag::is_after;
use crate::word::{Word, words};

const BUCKETS: u64 = 16;

pub(crate) struct Wheel<W> {
    buckets: Vec<W>,
    /// A bucket spans two to this power.
    shift: u32,
}

impl<W: Word> Wheel<W> {
    /// A bucket spans less than the threshold. So it is passed before time reaches the head of a
    /// queue in it, where time would stop.
    pub(crate) fn new(threshold: u64) -> Self {
        Self { buckets: words(BUCKETS as usize, 0), shift: (threshold / 4).max(1).ilog2() }
    }

    fn bucket(&self, time: u64) -> &W {
        &self.buckets[((time >> self.shift) % BUCKETS) as usize]
    }

    fn start_of_bucket(&self, time: u64) -> u64 {
        time >> self.shift << self.shift
    }

    /// Returns when the queue will be let go: at the first bucket from `due` on, or sooner if that
    /// is beyond the wheel.
    pub(crate) fn park(&self, queue: usize, now: u64, due: u64) -> u64 {
        let next = self.start_of_bucket(due.wrapping_add((1 << self.shift) - 1));
        let last = self.start_of_bucket(now).wrapping_add(BUCKETS << self.shift);
        let until = if is_after(next, last) { last } else { next };
        self.bucket(until).set_bits(1 << queue);
        until
    }

    pub(crate) fn remove(&self, queue: usize, until: u64) {
        self.bucket(until).clear_bits(1 << queue);
    }

    /// Returns the queues that time lets go on its way from `old` to `new`.
    pub(crate) fn turn(&self, old: u64, new: u64) -> u64 {
        let passed = new.wrapping_sub(self.start_of_bucket(old)) >> self.shift;
        let times = (1..=passed.min(BUCKETS)).map(|step| old.wrapping_add(step << self.shift));
        times.fold(0, |queues, time| queues | self.bucket(time).take(u64::MAX))
    }
}
