//! A closed-loop load: each drive's queue is kept full.

use flashrig_drive::{Clock, Completed, Drive, Info, Nanos, Tag};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;

use crate::report::{Finished, Kind};
use crate::{Error, Report};

const LOOKAHEAD: usize = 4;

/// When to stop submitting. What is in flight then still completes.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Limit {
    /// After this many commands, over all drives.
    Commands(u64),
    /// After this much of the drives' time.
    Time(Nanos),
}

/// What to submit. The depth and the transfer size are those of each drive's [`Info`]. Start from
/// [`Default`] and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Load {
    /// Whether addresses are drawn uniformly and independently, rather than in sequence.
    pub random: bool,
    /// The percentage of reads. The rest are writes.
    pub read_percent: u8,
    /// When to stop.
    pub limit: Limit,
    /// The seed for addresses, directions and data.
    pub seed: u64,
    /// Whether to keep a [timeline](Report::timeline).
    pub timeline: bool,
}

impl Default for Load {
    fn default() -> Self {
        let limit = Limit::Commands(100_000);
        Self { random: true, read_percent: 100, limit, seed: 0, timeline: false }
    }
}

/// The load on one drive.
struct Stream {
    info: Info,
    random: fastrand::Rng,
    /// Transfers that fit on the drive, their size in logical blocks, and the next in sequence.
    places: u64,
    blocks: u32,
    cursor: u64,
    /// The places of the next commands, drawn early so that the drive can be told.
    coming: [u64; LOOKAHEAD],
    drawn: usize,
    /// When each tag was submitted, and what for.
    in_flight: Vec<(Nanos, Kind)>,
}

impl Stream {
    fn new(load: &Load, drive: &mut impl Drive, mut random: fastrand::Rng) -> Result<Self, Error> {
        let info = drive.info();
        let (bytes, block_size) = (info.buffer_bytes as u64, u64::from(info.block_size));
        if bytes == 0 || bytes % block_size != 0 || bytes > info.capacity {
            return Err(Error::Invalid(format!(
                "a transfer of {bytes} bytes does not fit the drive; give a multiple of its \
                 {block_size}-byte blocks within its capacity"
            )));
        }
        let mut data = vec![0; info.buffer_bytes];
        for tag in 0..info.depth {
            random.fill(&mut data);
            drive.write_buffer(tag, &data);
        }
        let (places, blocks) = (info.capacity / bytes, (bytes / block_size) as u32);
        let in_flight = vec![(Nanos::ZERO, Kind::Read); info.depth.into()];
        let coming = [0; LOOKAHEAD];
        let mut stream =
            Self { info, random, places, blocks, cursor: 0, coming, drawn: 0, in_flight };
        (0..LOOKAHEAD).for_each(|_| _ = stream.next_place(load, drive));
        Ok(stream)
    }

    /// Draws a place, and returns the one that was drawn [`LOOKAHEAD`] before it.
    #[inline(always)]
    fn next_place(&mut self, load: &Load, drive: &mut impl Drive) -> u64 {
        let place = if load.random { self.random.u64(..self.places) } else { self.cursor };
        self.cursor = if place + 1 == self.places { 0 } else { place + 1 };
        drive.anticipate(place * self.info.buffer_bytes as u64);
        self.drawn += 1;
        std::mem::replace(&mut self.coming[self.drawn % LOOKAHEAD], place)
    }

    #[inline(always)]
    fn submit(&mut self, load: &Load, drive: &mut impl Drive, tag: Tag, now: Nanos) {
        let place = self.next_place(load, drive);
        let is_read = match load.read_percent {
            0 => false,
            100.. => true,
            percent => self.random.u8(..100) < percent,
        };
        self.in_flight[usize::from(tag)] = (now, if is_read { Kind::Read } else { Kind::Write });
        let opcode = if is_read { IoOpcode::READ } else { IoOpcode::WRITE };
        let command = Command::on_blocks(opcode, place * u64::from(self.blocks), self.blocks);
        drive.submit(tag, command, self.info.buffer_bytes);
    }

    #[inline]
    fn account(&self, done: Completed, now: Nanos, report: &mut Report) {
        let (began, kind) = self.in_flight[usize::from(done.tag)];
        let (bytes, status) = (self.info.buffer_bytes as u64, done.status);
        report.account(Finished { kind, began, ended: now, bytes, status });
    }
}

impl Load {
    /// Runs on all drives at once. Failed commands are counted, and only Capacity Exceeded ends
    /// it early.
    pub fn run(&self, drives: &mut [impl Drive], clock: &mut impl Clock) -> Result<Report, Error> {
        // Forked, so that the load does not repeat what preconditioning drew from the same seed.
        let mut random = fastrand::Rng::with_seed(self.seed);
        let streams = drives.iter_mut().map(|drive| Stream::new(self, drive, random.fork()));
        let mut streams = streams.collect::<Result<Vec<_>, _>>()?;

        // Its histograms take long to clear, which must not count as the drive's time.
        let mut report = Report::new(Nanos::ZERO, self.timeline);
        let start = clock.now();
        report.started = start;
        let (most, end) = match self.limit {
            Limit::Commands(commands) => (commands, Nanos::NEVER),
            Limit::Time(time) => (u64::MAX, start + time),
        };
        for tag in 0..streams.iter().map(|stream| stream.info.depth).max().unwrap_or(0) {
            for (drive, stream) in drives.iter_mut().zip(&mut streams) {
                if tag < stream.info.depth && report.submitted < most {
                    stream.submit(self, drive, tag, start);
                    report.submitted += 1;
                }
            }
        }
        while report.completed < report.submitted {
            let (polled_at, mut next) = (clock.now(), Nanos::NEVER);
            for drive in &mut *drives {
                next = next.min(drive.poll(polled_at, Nanos::NEVER)?);
            }
            assert_ne!(next, Nanos::NEVER, "a drive has lost a command");
            clock.wait_until(next);
            for (drive, stream) in drives.iter_mut().zip(&mut streams) {
                while let Some(done) = drive.reap(next)? {
                    // Read after the reap, so that no latency comes out too short.
                    let now = clock.now();
                    stream.account(done, now, &mut report);
                    if report.submitted < most && now < end && !report.is_hopeless() {
                        stream.submit(self, drive, done.tag, now);
                        report.submitted += 1;
                    }
                }
            }
        }
        report.settle();
        Ok(report)
    }
}
