//! What a run measured.

use flashrig_drive::Nanos;
use flashrig_nvme::Status;
use hdrhistogram::Histogram;

use crate::timeline::{Interval, Timeline};

const BATCH: usize = 64;

/// A distribution of latencies. The mean and the extremes are exact, and quantiles are within
/// 0.01%. All are zero without samples.
#[derive(Clone, Debug)]
pub struct Latencies {
    histogram: Histogram<u64>,
    /// Samples that are not counted yet. Counted together, their cache misses overlap.
    recent: Vec<Nanos>,
    sum: u128,
    min: Nanos,
    max: Nanos,
}

impl Default for Latencies {
    fn default() -> Self {
        let histogram = Histogram::new_with_max(1 << 62, 4).expect("the bounds are valid");
        Self {
            histogram,
            recent: Vec::with_capacity(BATCH),
            sum: 0,
            min: Nanos::NEVER,
            max: Nanos::ZERO,
        }
    }
}

impl Latencies {
    #[inline]
    fn record(&mut self, latency: Nanos) {
        self.recent.push(latency);
        if self.recent.len() == BATCH {
            self.settle();
        }
    }

    /// Must follow the last sample.
    fn settle(&mut self) {
        for latency in self.recent.drain(..) {
            self.histogram.saturating_record(latency.0);
            self.sum += u128::from(latency.0);
            (self.min, self.max) = (self.min.min(latency), self.max.max(latency));
        }
    }

    /// The number of samples.
    pub fn count(&self) -> u64 {
        self.histogram.len()
    }

    /// The mean, in nanoseconds.
    pub fn mean(&self) -> f64 {
        self.sum as f64 / self.count().max(1) as f64
    }

    /// The least.
    pub fn min(&self) -> Nanos {
        self.min.min(self.max)
    }

    /// The greatest.
    pub fn max(&self) -> Nanos {
        self.max
    }

    /// The latency that this share of the samples does not exceed.
    pub fn quantile(&self, share: f64) -> Nanos {
        let upper = self.histogram.value_at_quantile(share);
        // A bucket's lower end is exact for the round figures that an idle drive gives.
        match Nanos(self.histogram.lowest_equivalent(upper)) {
            _ if Nanos(upper) >= self.max => self.max,
            lower => lower.max(self.min()),
        }
    }
}

/// What a request did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Read,
    Write,
    /// A flush or a trim, which counts as completed, and in no latency or bandwidth.
    Other,
}

/// A request that has ended. Its times are the clock's.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Finished {
    pub(crate) kind: Kind,
    /// Its latency counts from here.
    pub(crate) began: Nanos,
    pub(crate) ended: Nanos,
    pub(crate) bytes: u64,
    pub(crate) status: Status,
}

/// The outcome of a load.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// Commands sent.
    pub submitted: u64,
    /// Commands that ended, well or not.
    pub completed: u64,
    /// Those that failed. They are in no other figure.
    pub errors: u64,
    /// The status of the first of them.
    pub first_error: Option<Status>,
    /// Successful reads.
    pub reads: Latencies,
    /// Successful writes.
    pub writes: Latencies,
    /// The bytes that both moved.
    pub bytes: u64,
    /// From the first submission to the last completion.
    pub elapsed: Nanos,
    /// The clock's time at the first submission.
    pub started: Nanos,
    timeline: Option<Timeline>,
}

impl Report {
    /// Count `submitted` as you go, [`account`](Self::account) for each request in the order of
    /// their ends, and [`settle`](Self::settle) after the last.
    pub(crate) fn new(started: Nanos, keeps_timeline: bool) -> Self {
        Self { started, timeline: keeps_timeline.then(Timeline::default), ..Self::default() }
    }

    #[inline(always)]
    pub(crate) fn account(&mut self, Finished { kind, began, ended, bytes, status }: Finished) {
        self.completed += 1;
        self.elapsed = ended - self.started;
        if !status.is_success() {
            self.errors += 1;
            self.first_error.get_or_insert(status);
        } else if kind != Kind::Other {
            let is_write = kind == Kind::Write;
            let latencies = if is_write { &mut self.writes } else { &mut self.reads };
            latencies.record(ended - began);
            self.bytes += bytes;
            if let Some(timeline) = &mut self.timeline {
                timeline.record(self.elapsed, is_write, bytes, ended - began);
            }
        }
    }

    pub(crate) fn settle(&mut self) {
        self.reads.settle();
        self.writes.settle();
    }

    /// Whether the run should end early: a drive whose host has no memory left fails all writes.
    #[inline]
    pub(crate) fn is_hopeless(&self) -> bool {
        self.first_error == Some(Status::CAPACITY_EXCEEDED)
    }

    /// The run in up to 256 intervals; none unless a timeline was asked for.
    pub fn timeline(&self) -> Vec<Interval> {
        self.timeline.clone().map_or(Vec::new(), |timeline| timeline.intervals(self.elapsed))
    }

    /// Successful commands per second.
    pub fn iops(&self) -> f64 {
        self.per_second(self.completed - self.errors)
    }

    /// Bytes per second.
    pub fn bandwidth(&self) -> f64 {
        self.per_second(self.bytes)
    }

    fn per_second(&self, amount: u64) -> f64 {
        amount as f64 * 1e9 / self.elapsed.0.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_of_a_known_distribution() {
        let mut latencies = Latencies::default();
        assert_eq!(
            (latencies.quantile(0.5), latencies.min(), latencies.mean()),
            (Nanos(0), Nanos(0), 0.0)
        );
        (1..=10_000).for_each(|n| latencies.record(Nanos(n * 1001)));
        latencies.settle();
        assert_eq!(latencies.mean(), 5000.5 * 1001.0);
        for (share, exact) in [(0.5, 5_005_000), (0.99, 9_909_900), (1.0, 10_010_000)] {
            assert!(latencies.quantile(share).0.abs_diff(exact) <= exact / 10_000, "{share}");
        }
    }
}
