//! The runs in virtual time.

use flashrig_array::{PAGE, Window};
use flashrig_drive::{Clock, Drive, Shape, VirtualClock};
use flashrig_firmware::{MAX_TRANSFER, Profile};
use flashrig_workload::{Latencies, Limit, Replay, Report};
use serde::Serialize;

use super::loads::{Requests, WORKING_DAY_SECONDS};
use super::rig::{Observed, Variant, WIDTH};
use crate::stats::{self, micros};

/// The threads of the paper's throughput test, and its percentages of reads.
pub(super) const DEPTH: u16 = 256;
pub(super) const MIXES: [u8; 3] = [100, 80, 0];
/// Commands that an open load can have in flight. Any more wait, and that counts.
const TAGS: u16 = 1024;

#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct Percentiles {
    pub(super) count: u64,
    pub(super) min: f64,
    pub(super) p50: f64,
    pub(super) p99: f64,
    pub(super) p999: f64,
}

#[derive(Serialize)]
pub(super) struct Run {
    pub(super) variant: &'static str,
    pub(super) read_latency_us: Percentiles,
    pub(super) write_latency_us: Percentiles,
    /// Read commands that the drives got, those that failed fast too.
    pub(super) member_reads: u64,
    pub(super) unmapped_reads: u64,
    /// The share of the rows read in which 0, 1, 2... pages would have waited for GC.
    pub(super) busy_share: [f64; WIDTH + 1],
    /// Die time. None without fixed turns.
    pub(super) gc_out_of_turn_us: Option<f64>,
    pub(super) broken_contracts: u64,
    pub(super) collections: u64,
    pub(super) write_amplification: f64,
    pub(super) dwpd: f64,
    pub(super) seconds: f64,
    pub(super) window_ms: Option<f64>,
    #[serde(skip)]
    pub(super) reads: Latencies,
}

fn percentiles(latencies: &Latencies) -> Percentiles {
    let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|share| micros(latencies.quantile(share)));
    Percentiles { count: latencies.count(), min: micros(latencies.min()), p50, p99, p999 }
}

fn checked(report: Report) -> anyhow::Result<Report> {
    match report.first_error {
        Some(status) => anyhow::bail!("the array failed a command with {status:?}"),
        None => Ok(report),
    }
}

/// One array that takes one load after another.
pub(super) struct Bench {
    array: [Observed; 1],
    clock: VirtualClock,
    variant: Variant,
    seed: u64,
}

impl Bench {
    pub(super) fn new(
        drive: &Profile,
        variant: Variant,
        window: Window,
        seed: u64,
    ) -> anyhow::Result<Self> {
        let (array, clock) =
            Observed::start(drive, variant, window, Shape::new(TAGS, MAX_TRANSFER), seed)?;
        Ok(Self { array: [array], clock, variant, seed })
    }

    fn counters(&mut self) -> serde_json::Value {
        let drives =
            (0..WIDTH).map(|index| stats::of_log(&self.array[0].firmware(index).counters()));
        serde_json::json!({"drives": Vec::from_iter(drives)})
    }

    /// The drives rest before and after, so that each run pays for its own collections.
    pub(super) fn play(&mut self, requests: &Requests) -> anyhow::Result<Run> {
        // The generated loads begin with a light one.
        if matches!(requests, Requests::Trace(_)) {
            self.array[0].level_start(self.variant, self.clock.now())?;
        }
        self.array[0].rest(&mut self.clock)?;
        self.array[0].start_observing(self.clock.now());
        let (before, capacity) = (self.counters(), self.array[0].info().capacity);
        let requests: Box<dyn Iterator<Item = _>> = match requests {
            Requests::Generated(load, count) => {
                Box::new(load.requests(capacity, !self.seed).take(*count))
            }
            Requests::Trace(requests) => Box::new(requests.iter().copied()),
        };
        let mut replay = Replay::default();
        replay.data_seed = None;
        let report = checked(replay.run(requests.map(Ok), &mut self.array, &mut self.clock)?.0)?;
        let (seen, state) = (self.array[0].seen, self.array[0].array.state());
        self.array[0].rest(&mut self.clock)?;

        let after = self.counters();
        let added = |key| stats::total(&after, key) - stats::total(&before, key);
        let programmed = ["host_pages_written", "gc_pages_moved", "padding_pages"].map(added);
        let (rows, seconds) =
            (seen.busy_rows.iter().sum::<u64>().max(1), micros(report.elapsed) / 1e6);
        let raid_bytes = capacity as f64 * WIDTH as f64 / (WIDTH - 1) as f64;
        Ok(Run {
            variant: self.variant.name,
            read_latency_us: percentiles(&report.reads),
            write_latency_us: percentiles(&report.writes),
            member_reads: (added("reads") + added("fast_failed_reads")) as u64,
            unmapped_reads: added("unmapped_reads") as u64,
            busy_share: seen.busy_rows.map(|count| count as f64 / rows as f64),
            gc_out_of_turn_us: state
                .window
                .filter(|_| !state.is_adaptive)
                .map(|_| micros(seen.gc_out_of_turn)),
            broken_contracts: added("broken_contracts") as u64,
            collections: added("blocks_erased") as u64,
            write_amplification: stats::amplification(
                programmed.iter().sum(),
                added("host_bytes_written"),
            ),
            dwpd: added("bytes_written") / raid_bytes * WORKING_DAY_SECONDS / seconds,
            seconds,
            window_ms: state.window.map(|window| micros(window) / 1e3),
            reads: report.reads,
        })
    }
}

/// The IOPS of 4 KiB at random for each of [`MIXES`]. Writes are measured once they have used up
/// the space between the watermarks, which a burst could otherwise live on, and for ten blocks of
/// each die or more, as the dies collect in waves.
pub(super) fn throughput(drive: &Profile, variant: Variant, seed: u64) -> anyhow::Result<[f64; 3]> {
    let (mut array, mut clock) =
        Observed::start(drive, variant, Window::Computed, Shape::new(DEPTH, PAGE), seed)?;
    // The superblocks may have set off a collection, which reads alone would not.
    array.rest(&mut clock)?;
    let (mut array, mut load) = ([array.array], flashrig_workload::Load::default());
    let pages = drive.flash().capacity / PAGE as u64;
    let mut run = |read_percent, commands| -> anyhow::Result<f64> {
        (load.read_percent, load.limit) = (read_percent, Limit::Commands(commands));
        load.seed = load.seed.wrapping_add(seed).wrapping_add(1);
        Ok(checked(load.run(&mut array, &mut clock)?)?.iops())
    };
    let reads = run(MIXES[0], pages / 32)?;
    run(0, pages / 6)?;
    let writes = run(MIXES[2], pages / 8)?;
    Ok([reads, run(MIXES[1], pages / 2)?, writes])
}
