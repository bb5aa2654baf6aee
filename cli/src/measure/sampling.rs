//! The drives' counters during a run, on either clock.

use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use flashrig_drive::{Completed, Drive, Driver, Error, InProcess, Info, Nanos, Tag};
use flashrig_firmware::Firmware;
use flashrig_nvme::Command;
use serde_json::Value;

use crate::control::{Action, client};
use crate::stats;

const MAX_SAMPLES: usize = 2048;
/// Each question takes a core from the firmware or the load for a moment, so they are rare.
const REAL_INTERVAL: Duration = Duration::from_millis(100);

/// The counters that a timeline shows.
#[derive(Clone, Copy, Default)]
pub(super) struct Sample {
    pub(super) gc_seconds: f64,
    pub(super) free_blocks: f64,
    pub(super) pages_programmed: f64,
    pub(super) host_bytes: f64,
    pub(super) utilisation: f64,
}

impl Sample {
    fn of(drive: &Value) -> Self {
        let counter = |key| stats::counter(drive, key);
        Self {
            gc_seconds: counter("gc_seconds"),
            free_blocks: counter("free_blocks"),
            pages_programmed: stats::pages_programmed(drive),
            host_bytes: counter("host_bytes_written"),
            utilisation: counter("utilisation"),
        }
    }

    pub(super) fn combine(self, other: Self, with: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            gc_seconds: with(self.gc_seconds, other.gc_seconds),
            free_blocks: with(self.free_blocks, other.free_blocks),
            pages_programmed: with(self.pages_programmed, other.pages_programmed),
            host_bytes: with(self.host_bytes, other.host_bytes),
            utilisation: with(self.utilisation, other.utilisation),
        }
    }
}

/// One drive's samples, with their times on the workload's clock.
#[derive(Clone, Default)]
pub(super) struct Samples(Vec<(Nanos, Sample)>);

impl Samples {
    /// Returns when the next is due: the longer the run, the rarer they are.
    fn push(&mut self, at: Nanos, drive: &Value) -> Nanos {
        if self.0.len() == MAX_SAMPLES {
            // Evenly in time, however unevenly they came.
            let (gap, mut due) = (Nanos(2 * at.0 / MAX_SAMPLES as u64 + 1), Nanos::ZERO);
            self.0.retain(|&(time, _)| {
                let is_kept = time >= due;
                due = if is_kept { time + gap } else { due };
                is_kept
            });
        }
        self.0.push((at, Sample::of(drive)));
        at + Nanos((at.0 / (MAX_SAMPLES as u64 / 2)).max(100_000))
    }

    /// Between two samples, on the line through them.
    pub(super) fn at(&self, time: Nanos) -> Sample {
        let next = self.0.partition_point(|&(at, _)| at <= time);
        match (self.0[..next].last(), self.0.get(next)) {
            (Some(&(from, before)), Some(&(to, after))) => {
                let share = (time - from).0 as f64 / (to - from).0 as f64;
                before.combine(after, |before, after| before + share * (after - before))
            }
            (before, after) => before.or(after).map(|&(_, sample)| sample).unwrap_or_default(),
        }
    }
}

/// A drive in virtual time that notes its counters as it is polled.
pub(super) struct Sampled {
    drive: Driver<InProcess>,
    due: Nanos,
    samples: Samples,
}

impl Sampled {
    pub(super) fn new(drive: Driver<InProcess>, is_wanted: bool) -> Self {
        let due = if is_wanted { Nanos::ZERO } else { Nanos::NEVER };
        Self { drive, due, samples: Samples::default() }
    }

    pub(super) fn firmware(&self) -> &Firmware {
        self.drive.firmware()
    }

    pub(super) fn finish(mut self) -> Samples {
        self.sample();
        self.samples
    }

    #[cold]
    fn sample(&mut self) {
        let log = self.firmware().counters();
        self.due = self.samples.push(Nanos(log.drive_ns), &stats::of_log(&log));
    }
}

impl Drive for Sampled {
    fn info(&self) -> Info {
        self.drive.info()
    }

    #[inline(always)]
    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        self.drive.submit(tag, command, bytes);
    }

    #[inline(always)]
    fn anticipate(&mut self, offset: u64) {
        self.drive.anticipate(offset);
    }

    #[inline(always)]
    fn poll(&mut self, now: Nanos, quiet_until: Nanos) -> Result<Nanos, Error> {
        if now >= self.due {
            self.sample();
        }
        self.drive.poll(now, quiet_until)
    }

    #[inline(always)]
    fn reap(&mut self, now: Nanos) -> Result<Option<Completed>, Error> {
        self.drive.reap(now)
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        self.drive.read_buffer(tag, into);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        self.drive.write_buffer(tag, data);
    }
}

/// Asks a firmware process for its counters before, during and after `run`, whose clock must start
/// when it is called.
pub(super) fn sampling<T>(socket: &Path, run: impl FnOnce() -> T) -> (T, Vec<Samples>) {
    let mut samples = Vec::new();
    let mut ask = |now: &dyn Fn() -> Duration| {
        // If the firmware has gone, the run will say so.
        let stats = client::ask(socket, None, Action::Stats).unwrap_or_default();
        let at = Nanos(now().as_nanos() as u64);
        samples.resize(samples.len().max(stats::drives(&stats).len()), Samples::default());
        for (samples, drive) in samples.iter_mut().zip(stats::drives(&stats)) {
            samples.push(at, drive);
        }
    };
    ask(&Duration::default);
    let (running, ended) = mpsc::channel::<()>();
    let start = Instant::now();
    let outcome = thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(REAL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                ask(&|| start.elapsed());
            }
            ask(&|| start.elapsed());
        });
        let _running = running;
        run()
    });
    (outcome, samples)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_long_run_keeps_few_samples_of_all_its_parts() {
        let (mut samples, mut at) = (Samples::default(), Nanos::ZERO);
        let square = |at: Nanos| (at.0 as f64 / 1e9).powi(2);
        while at.0 < 100_000_000_000 {
            at = samples.push(at, &json!({"gc_seconds": square(at)}));
            assert!(samples.0.len() <= MAX_SAMPLES);
        }
        for at in (0..99).map(|seconds| Nanos(seconds * 1_000_000_000)) {
            assert!((samples.at(at).gc_seconds - square(at)).abs() < 0.02, "{at:?}");
        }
    }
}
