//! Requests made up to have a trace's published characteristics, where the trace is not at hand.

use flashrig_drive::Nanos;

use crate::trace::{Op, Request};

const PAGE: u64 = 4096;

/// Arrivals are a Poisson process, addresses are uniform, and sizes are whole pages of 4 KiB,
/// geometric up to the largest. Start from [`Default`] and set fields.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Generated {
    /// The share of reads. The rest are writes.
    pub read_share: f64,
    /// The mean sizes of reads and of writes.
    pub mean_bytes: [u64; 2],
    /// The largest request.
    pub most_bytes: u64,
    /// The mean time from one to the next.
    pub interval: Nanos,
}

impl Default for Generated {
    fn default() -> Self {
        Self {
            read_share: 1.0,
            mean_bytes: [PAGE; 2],
            most_bytes: PAGE,
            interval: Nanos::micros(1000),
        }
    }
}

/// The chance of each further page that gives this mean, when there are `most` at most.
fn chance_of_more(mean: f64, most: u64) -> f64 {
    let (mut low, mut high) = (0.0f64, 1.0);
    for _ in 0..50 {
        let chance = low.midpoint(high);
        let is_short = (1.0 - chance.powf(most as f64)) / (1.0 - chance) < mean;
        *(if is_short { &mut low } else { &mut high }) = chance;
    }
    low
}

impl Generated {
    /// Without end, for a drive of `capacity` bytes, which is a page at least.
    pub fn requests(self, capacity: u64, seed: u64) -> impl Iterator<Item = Request> {
        let (mut random, mut time) = (fastrand::Rng::with_seed(seed), 0.0);
        let most = (self.most_bytes.min(capacity) / PAGE).max(1);
        let chances = self.mean_bytes.map(|mean| chance_of_more(mean as f64 / PAGE as f64, most));
        std::iter::repeat_with(move || {
            let (op, chance) = match random.f64() < self.read_share {
                true => (Op::Read, chances[0]),
                false => (Op::Write, chances[1]),
            };
            let mut exponential = || -(1.0 - random.f64()).ln();
            time += exponential() * self.interval.0 as f64;
            let pages = ((exponential() / -chance.ln()) as u64).min(most - 1) + 1;
            let (offset, bytes) = (random.u64(..=capacity / PAGE - pages) * PAGE, pages * PAGE);
            let time = Nanos(time as u64);
            Request { time, device: 0, op, offset, bytes, fua: false, flushes_first: false }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_have_the_characteristics() {
        let (mean_bytes, interval) = ([8 << 10, 53 << 10], Nanos(203_000));
        let load = Generated { read_share: 0.72, mean_bytes, most_bytes: 64 << 10, interval };
        let requests = Vec::from_iter(load.requests(1 << 20, 1).take(2_000_000));
        let is_near = |value: u64, wanted: f64| (value as f64 / wanted - 1.0).abs() < 0.01;
        for (op, count, kib) in [(Op::Read, 1_440_000.0, 8.0), (Op::Write, 560_000.0, 53.0)] {
            let sizes = Vec::from_iter(requests.iter().filter(|it| it.op == op).map(|it| it.bytes));
            assert!(is_near(sizes.len() as u64, count), "{op:?}");
            assert!(
                is_near(sizes.iter().sum::<u64>() / sizes.len() as u64, kib * 1024.0),
                "{op:?}"
            );
        }
        assert!(is_near(requests[1_999_999].time.0, 2e6 * 203e3));
        assert!(requests.iter().all(|it| it.bytes <= 64 << 10 && it.offset + it.bytes <= 1 << 20));
        assert!(Generated::default().requests(1 << 20, 1).take(1000).all(|it| it.bytes == 4096));
    }
}
