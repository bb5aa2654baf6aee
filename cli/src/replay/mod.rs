//! `flashrig replay`: a block trace on flashrig's drives, or on any block device.

mod cpus;
mod findings;
mod source;

use std::path::{Path, PathBuf};

use clap::builder::ArgPredicate;
use clap::{ValueEnum, value_parser};
use flashrig_drive::{BlockDevice, Clock, Drive, RealClock, Shape};
use flashrig_firmware::MAX_TRANSFER;
use flashrig_workload::trace::{self, SpaceUnit, TimeUnit};
use flashrig_workload::{Pace, Replay, Replayed, Report};

pub(crate) use self::source::Source;
use crate::attachments::numbered;
use crate::exit::{Outcome, wrong_input};
use crate::measure::{self, Time, Workload};

/// Commands in flight on each drive. Their buffers take memory only once they are used.
const TAGS: u16 = 1024;

/// These describe flashrig's own drives.
const NOT_FOR_A_DEVICE: [&str; 10] = [
    "profile",
    "femu",
    "capacity",
    "set",
    "drives",
    "threads",
    "precondition",
    "state",
    "command_log",
    "no_data",
];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Direction {
    Read,
    Write,
}

/// How to read a trace that does not say.
#[derive(clap::Args)]
pub(crate) struct Units {
    /// The unit of the trace's times: s, ms, us, 100ns, ns or ps
    #[arg(long, value_name = "UNIT")]
    time_unit: Option<TimeUnit>,

    /// The unit of its addresses: sector (512 bytes), byte, KiB or 4KiB
    #[arg(long, value_name = "UNIT")]
    address_unit: Option<SpaceUnit>,

    /// The unit of its sizes: sector (512 bytes), byte, KiB or 4KiB
    #[arg(long, value_name = "UNIT")]
    size_unit: Option<SpaceUnit>,

    /// What the operation 1 is, where they are 0 and 1
    #[arg(long, value_name = "OP")]
    op_1: Option<Direction>,

    /// The trace to read from a tar archive that holds several
    #[arg(long, value_name = "NAME")]
    member: Option<String>,
}

impl Units {
    fn options(&self) -> trace::Options {
        let mut options = trace::Options::default();
        options.time_unit = self.time_unit;
        (options.address_unit, options.size_unit) = (self.address_unit, self.size_unit);
        options.one_is_read = self.op_1.map(|op| op == Direction::Read);
        options
    }

    /// For one pass.
    pub(crate) fn open(&self, path: &Path) -> anyhow::Result<Source> {
        let source = Source::open(path, self.member.clone(), self.options(), 1, &[])?;
        source.warnings().iter().for_each(|warning| log::warn!("{warning}"));
        Ok(source)
    }
}

#[derive(clap::Args)]
#[command(mut_arg("clock", |clock| clock.default_value_if("device", ArgPredicate::IsPresent, "real")))]
pub(crate) struct Args {
    /// A table with a header, or a trace of MQSim, DiskSim, MSR Cambridge, Alibaba, Tencent, SPC,
    /// FIU, SYSTOR, FEMU, blktrace, blkparse, blkreplay or fio; plain, or packed with gzip, bzip2,
    /// xz, zstd or tar; - for stdin
    file: PathBuf,

    #[command(flatten)]
    units: Units,

    /// Let requests arrive this many times as fast
    #[arg(long, value_name = "FACTOR", value_parser = speed, conflicts_with = "iodepth")]
    speed: Option<f64>,

    /// Play the trace this many times
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    loops: u32,

    /// Ignore the trace's times, and keep this many requests in flight
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=i64::from(TAGS)))]
    iodepth: Option<u16>,

    /// Replay on this block device instead, which DESTROYS ITS DATA
    #[arg(long, value_name = "PATH", conflicts_with_all = NOT_FOR_A_DEVICE)]
    device: Option<PathBuf>,

    #[command(flatten)]
    options: measure::Options,
}

fn speed(text: &str) -> Result<f64, &'static str> {
    let speed = text.parse().ok().filter(|speed| (1e-9..=1e9).contains(speed));
    speed.ok_or("give a factor from 1e-9 to 1e9, such as 2 or 0.5")
}

impl Args {
    fn source(&self) -> anyhow::Result<Source> {
        let mut options = self.units.options();
        options.ignores_times = self.iodepth.is_some();
        let drive = &self.options.drive;
        let logs = drive.command_log.iter().flat_map(|first| numbered(first, drive.drives.into()));
        let outputs: Vec<_> = logs.chain(self.options.report.clone()).collect();
        Source::open(&self.file, self.units.member.clone(), options, self.loops, &outputs)
    }

    fn pace(&self, has_times: bool) -> anyhow::Result<Pace> {
        Ok(match (self.iodepth, self.speed) {
            (Some(depth), _) => Pace::Closed(depth),
            (None, speed) if has_times => Pace::Open(speed.unwrap_or(1.0)),
            (None, Some(_)) => {
                return Err(wrong_input(
                    "the trace has no times for --speed; give --iodepth in its place",
                ));
            }
            (None, None) => {
                log::info!("the trace has no times, so it runs at depth 1; --iodepth sets another");
                Pace::Closed(1)
            }
        })
    }
}

struct Player {
    source: Source,
    replay: Replay,
    replayed: Replayed,
}

impl Workload for Player {
    fn drive(
        &mut self,
        drives: &mut [impl Drive],
        clock: &mut impl Clock,
        timeline: bool,
    ) -> anyhow::Result<Report> {
        self.replay.keeps_timeline = timeline;
        let (report, replayed) = self.replay.run(&mut self.source, drives, clock)?;
        self.replayed = replayed;
        Ok(report)
    }
}

pub(crate) fn replay(args: &Args) -> Outcome {
    let options = &args.options;
    if args.device.is_some() && options.clock == Time::Virtual {
        return Err(wrong_input("a --device runs on the real clock; leave out --clock"));
    }
    options.check_report()?;
    let mut source = args.source()?;
    let mut replay = Replay::default();
    replay.pace = args.pace(source.reading.time_unit.is_some())?;
    replay.data_seed = (!options.no_data).then_some(options.drive.seed);
    // A bad line must not end a run that has changed data for good, or has taken its real time.
    if options.clock == Time::Real || options.drive.state.is_some() {
        source.check()?;
    }
    // Before the run too, which may last for years if the warning is right.
    let early = findings::absurd_rate(&source, replay.pace).filter(|_| options.clock == Time::Real);
    early.iter().for_each(|warning| log::warn!("{warning}"));

    let mut player = Player { source, replay, replayed: Replayed::default() };
    let shape = Shape::new(TAGS, MAX_TRANSFER);
    let mut measured = match &args.device {
        Some(path) => {
            let drives = &mut [BlockDevice::open(path, shape)?];
            measure::timed(&mut player, drives, RealClock::default(), options.report.is_some())?
        }
        None => options.measure(&options.drive.profile()?, shape, &mut player)?,
    };
    findings::add(&player, options.drive.drives, &mut measured);
    options.show(&format!("flashrig replay: {}", player.source.name), &measured)
}
