//! The host's timeline and the drives' samples, on one axis.

use flashrig_drive::Nanos;
use flashrig_workload::Interval;

use super::Measured;
use super::sampling::Sample;
use crate::stats::{self, micros};

/// An interval of a run, over all its drives. A figure that is not known is NaN.
pub(crate) struct Moment {
    /// The interval's middle.
    pub(crate) seconds: f64,
    pub(crate) length_seconds: f64,
    pub(crate) host: Interval,
    /// The share of the dies' time that went to GC.
    pub(crate) gc_share: f64,
    /// The share of the blocks that are free.
    pub(crate) free_share: f64,
    pub(crate) write_amplification: f64,
    pub(crate) utilisation: f64,
}

impl Measured {
    /// Empty unless a timeline was asked for.
    pub(crate) fn timeline(&self) -> Vec<Moment> {
        let [dies, blocks] = ["dies", "blocks"].map(|key| stats::total(&self.stats, key));
        let at = |time: Nanos| {
            let drives = self.samples.iter().map(|drive| drive.at(self.report.started + time));
            drives.fold(Sample::default(), |sum, drive| sum.combine(drive, |a, b| a + b))
        };
        let moment = |host: Interval| {
            let (start, end) = (micros(host.start) / 1e6, micros(host.end) / 1e6);
            let level = at(Nanos(host.start.0.midpoint(host.end.0)));
            let done = at(host.end).combine(at(host.start), |after, before| after - before);
            Moment {
                seconds: start.midpoint(end),
                length_seconds: end - start,
                host,
                gc_share: done.gc_seconds / dies / (end - start),
                free_share: level.free_blocks / blocks,
                write_amplification: match done.host_bytes > 0.0 {
                    true => stats::amplification(done.pages_programmed, done.host_bytes),
                    false => f64::NAN,
                },
                utilisation: level.utilisation / self.samples.len() as f64,
            }
        };
        self.report.timeline().into_iter().map(moment).collect()
    }
}
