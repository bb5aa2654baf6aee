//! A run over time, in memory that does not grow with its length.

use flashrig_drive::Nanos;

const MAX_BINS: usize = 256;
/// With fewer commands in a bin, its rate would show little but where its edges fell.
const COMMANDS_PER_BIN: u64 = 32;

/// The successful commands of one direction that ended in an [`Interval`].
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Traffic {
    /// How many.
    pub commands: u64,
    /// The bytes that they moved.
    pub bytes: u64,
    /// The sum of their latencies, in nanoseconds.
    pub total_latency: u128,
    /// The longest of them.
    pub max_latency: Nanos,
}

impl Traffic {
    fn absorb(&mut self, other: Self) {
        self.commands += other.commands;
        self.bytes += other.bytes;
        self.total_latency += other.total_latency;
        self.max_latency = self.max_latency.max(other.max_latency);
    }
}

/// A part of a run.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Interval {
    /// Since the start of the run.
    pub start: Nanos,
    /// Likewise; the next interval's start.
    pub end: Nanos,
    /// The reads that ended in it.
    pub reads: Traffic,
    /// The writes that did.
    pub writes: Traffic,
}

/// Bins of reads and writes, whose width doubles whenever they run out.
#[derive(Clone, Debug, Default)]
pub(crate) struct Timeline {
    bins: Vec<[Traffic; 2]>,
    /// A bin is 2 to the power of this many nanoseconds wide.
    shift: u32,
}

impl Timeline {
    #[inline(never)]
    pub(crate) fn record(&mut self, at: Nanos, is_write: bool, bytes: u64, latency: Nanos) {
        while at.0 >> self.shift >= MAX_BINS as u64 {
            self.widen();
        }
        let bin = (at.0 >> self.shift) as usize;
        if bin >= self.bins.len() {
            self.bins.resize(bin + 1, Default::default());
        }
        let one =
            Traffic { commands: 1, bytes, total_latency: latency.0.into(), max_latency: latency };
        self.bins[bin][usize::from(is_write)].absorb(one);
    }

    fn widen(&mut self) {
        self.bins = self.bins.chunks(2).map(merged).collect();
        self.shift += 1;
    }

    /// Covers the time up to `end`. The last bin is cut short, so it joins the one before it.
    pub(crate) fn intervals(mut self, end: Nanos) -> Vec<Interval> {
        let commands: u64 = self.bins.iter().flatten().map(|traffic| traffic.commands).sum();
        if commands == 0 {
            return Vec::new();
        }
        while end.0 >> self.shift > (commands / COMMANDS_PER_BIN).clamp(1, MAX_BINS as u64) {
            self.widen();
        }
        let count = (end.0 >> self.shift).max(1) as usize;
        self.bins.resize(count + 1, Default::default());
        let edge = |bin| if bin == count { end } else { Nanos((bin as u64) << self.shift) };
        let interval = |bin| {
            let [reads, writes] = merged(&self.bins[bin..=bin + usize::from(bin + 1 == count)]);
            Interval { start: edge(bin), end: edge(bin + 1), reads, writes }
        };
        (0..count).map(interval).collect()
    }
}

fn merged(bins: &[[Traffic; 2]]) -> [Traffic; 2] {
    bins.iter().fold(Default::default(), |mut sum, bin| {
        sum[0].absorb(bin[0]);
        sum[1].absorb(bin[1]);
        sum
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_rate_is_flat_and_whole_at_any_length() {
        for commands in [1, 2, 100, 4096, 1_000_003] {
            let mut timeline = Timeline::default();
            (1..=commands).for_each(|n| timeline.record(Nanos(n * 1000), true, 512, Nanos(n)));
            assert!(timeline.bins.len() <= MAX_BINS);
            let intervals = timeline.intervals(Nanos(commands * 1000));
            assert_eq!(intervals.iter().map(|part| part.writes.commands).sum::<u64>(), commands);
            assert_eq!(intervals.last().unwrap().writes.max_latency, Nanos(commands));
            for Interval { start, end, reads, writes } in intervals {
                assert!(writes.commands.abs_diff((end - start).0 / 1000) <= 1, "{commands}");
                assert_eq!((writes.bytes, reads.commands), (writes.commands * 512, 0));
            }
        }
    }
}
