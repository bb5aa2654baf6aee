//! `flashrig driver bench`: a load straight on the driver, and what it costs the CPU.

use std::path::PathBuf;
use std::slice;
use std::time::{Duration, Instant};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ValueEnum, value_parser};
use flashrig_drive::{Clock, Driver, Nanos, PciAddress, RealClock, Shape, Vfio, Wait};
use flashrig_firmware::MAX_TRANSFER;
use flashrig_firmware::profile::parse_size;
use flashrig_workload::Limit;
use rustix::time::{ClockId, clock_gettime};
use serde_json::{Value, json};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::neighbour::Neighbour;
use super::{Batch, Mode};
use crate::exit::{Outcome, wrong_input};
use crate::signals::Caught;
use crate::values::{Pattern, seconds_unless_told};
use crate::{measure, output, stats};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A drive that nothing uses, such as /dev/nvme0n1
    drive: PathBuf,

    /// How to wait for completions; with a list, each in turn at each depth
    #[arg(
        long,
        value_name = "HOW",
        value_delimiter = ',',
        default_value = "poll,interrupt,pointer"
    )]
    wait: Vec<Mode>,

    /// The access pattern; writes destroy the drive's data
    #[arg(long, value_name = "PATTERN", default_value = "randread", value_parser = one_way())]
    rw: Pattern,

    /// The size of each transfer
    #[arg(long, value_name = "SIZE", default_value = "4k", value_parser = parse_size)]
    bs: u64,

    /// Commands in flight, or a list such as 1,8,64
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1",
          value_parser = value_parser!(u16).range(1..=4096))]
    iodepth: Vec<u16>,

    #[command(flatten)]
    batch: Batch,

    /// The length of each run, after a warm-up of a tenth of it
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = seconds_unless_told)]
    runtime: Nanos,

    /// Share the core with a thread of the lowest priority, and report what that loses
    #[arg(long)]
    neighbour: bool,

    /// The seed for addresses and data
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    /// Print an object of JSON for each run
    #[arg(long)]
    json: bool,
}

/// A row has room for the latencies of one direction.
fn one_way() -> impl TypedValueParser<Value = Pattern> {
    PossibleValuesParser::new(["read", "write", "randread", "randwrite"])
        .try_map(|name| Pattern::from_str(&name, false))
}

/// Readings of the clock, and of the time that the driver's thread and its neighbour have run.
struct Usage {
    at: Instant,
    own: Duration,
    neighbours: Option<Duration>,
}

/// A load's clock. It takes the usage when the load starts, which is after its set-up.
struct Meter<'a> {
    clock: RealClock,
    neighbour: Option<&'a Neighbour>,
    at_start: Option<Usage>,
    signal: &'a Caught,
}

impl Meter<'_> {
    fn usage(&self) -> Usage {
        let own = clock_gettime(ClockId::ThreadCPUTime).try_into().expect("it is not negative");
        Usage { at: Instant::now(), own, neighbours: self.neighbour.map(Neighbour::time) }
    }
}

impl Clock for &mut Meter<'_> {
    #[inline]
    fn now(&mut self) -> Nanos {
        if self.at_start.is_none() {
            self.at_start = Some(self.usage());
            return self.clock.now();
        }
        // A signal ends the load in good order, so that the kernel gets its drive back.
        let leap = if self.signal.has_come() { 1 << 61 } else { 0 };
        self.clock.now() + Nanos(leap)
    }

    #[inline]
    fn wait_until(&mut self, time: Nanos) {
        self.clock.wait_until(time);
    }
}

struct Bench<'a> {
    args: &'a Args,
    neighbour: Option<Neighbour>,
    signal: Caught,
}

impl Bench<'_> {
    fn run(&self, drive: &mut Driver<Vfio>, time: Nanos) -> anyhow::Result<Value> {
        self.signal.check()?;
        let mut load = self.args.rw.load(0);
        (load.limit, load.seed) = (Limit::Time(time), self.args.seed);
        let (neighbour, signal) = (self.neighbour.as_ref(), &self.signal);
        let mut meter = Meter { clock: RealClock::default(), neighbour, at_start: None, signal };
        let before = drive.interrupts();
        let measured = measure::timed(&mut load, slice::from_mut(drive), &mut meter, false)?;
        let (end, start) = (meter.usage(), meter.at_start.expect("the load has read the clock"));
        self.signal.check()?;

        let (interrupts, commands) =
            (drive.interrupts() - before, measured.report.completed as f64);
        let (elapsed, own) = (end.at - start.at, end.own - start.own);
        let left = end.neighbours.zip(start.neighbours).map(|(end, start)| end - start);
        let mut json = measured.to_json();
        json["interrupts"] = interrupts.into();
        json["interrupts_per_io"] = (interrupts as f64 / commands).into();
        json["cpu_share"] = own.div_duration_f64(elapsed).into();
        json["cpu_us_per_io"] = (own.as_secs_f64() * 1e6 / commands).into();
        json["core_share"] = json!(left.map(|left| 1.0 - left.div_duration_f64(elapsed)));
        measured.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        Ok(json)
    }
}

const HEADER: &str =
    "wait       depth       IOPS     MB/s    mean us     p99 us  interrupts/IO   CPU %  core %\n";

fn row(run: &Value) -> String {
    let of = |key| stats::counter(run, key);
    let latency = &run[if of("writes") > 0.0 { "write_latency_us" } else { "read_latency_us" }];
    format!(
        "{:<10} {:>5} {:>10.0} {:>8.1} {:>10.2} {:>10.2} {:>14.3} {:>7.1} {:>7}\n",
        run["wait"].as_str().unwrap_or_default(),
        of("iodepth"),
        of("iops"),
        of("bytes_per_second") / 1e6,
        stats::counter(latency, "mean"),
        stats::counter(latency, "p99"),
        of("interrupts_per_io"),
        100.0 * of("cpu_share"),
        run["core_share"].as_f64().map_or("-".into(), |share| format!("{:.1}", 100.0 * share)),
    )
}

pub(super) fn bench(args: &Args) -> Outcome {
    if !(1..=MAX_TRANSFER as u64).contains(&args.bs) || !args.bs.is_multiple_of(512) {
        let bs = args.bs;
        return Err(wrong_input(format!("--bs is {bs} bytes; give a multiple of 512, up to 1MiB")));
    }
    let (address, signal) =
        (PciAddress::of(&args.drive)?, Caught::new(&[SIGINT, SIGTERM, SIGHUP])?);
    let shape = |depth| Shape::new(depth, args.bs as usize);
    let deepest = *args.iodepth.iter().max().expect("there is a default");
    let mut drive = Driver::take(address, shape(deepest), Wait::Poll)?;
    let bench =
        Bench { args, neighbour: args.neighbour.then(Neighbour::start).transpose()?, signal };
    if !args.json {
        output::print(HEADER)?;
    }
    for &depth in &args.iodepth {
        for &mode in &args.wait {
            let wait = args.batch.wait(mode, depth);
            drive = drive.restart(shape(depth), wait)?;
            bench.run(&mut drive, Nanos(args.runtime.0 / 10))?;
            let mut run = bench.run(&mut drive, args.runtime)?;
            run["wait"] = mode.to_possible_value().expect("none is hidden").get_name().into();
            run["iodepth"] = depth.into();
            run["batch"] = json!(if let Wait::Pointer(batch) = wait { Some(batch) } else { None });
            output::print(&if args.json { format!("{run:#}\n") } else { row(&run) })?;
        }
    }
    Ok(0)
}
