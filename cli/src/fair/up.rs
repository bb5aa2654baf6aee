//! `fair up`: the server of the flows' block devices.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;
use std::{process, thread};

use clap::ValueEnum;
use flashrig_drive::ublk::Export;
use flashrig_drive::{Drive, Nanos, Passthrough, RealClock, Shape};
use flashrig_fair::{
    Config, Depth, Discipline, MAX_QUEUES, PROBE_BYTES, PROBE_DEPTH, Sharing, Shelter,
    check_weights, probe,
};
use flashrig_firmware::profile::parse_size;
use flashrig_flash::PAGE;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde_json::{Value, json};

use super::{LABEL, weight};
use crate::exit::{Outcome, wrong_input};
use crate::{daemon, stats, vendor_log};

/// The largest request of a block device.
const TRANSFER: usize = 128 << 10;
/// The depth of each queue of a block device, and of all that one thread serves.
const QUEUE_DEPTH: u16 = 256;
const THREAD_DEPTH: u16 = 4096;
/// The paper's D and T for its SSD, with room for 32 reads of 64 KiB.
const UNPROBED: (Depth, u64) = (Depth { requests: 64, bytes: 2 << 20 }, 45 << 10);
/// So much of a drive must hold data for a probe to tell anything.
const WRITTEN: f64 = 0.9;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Kind {
    /// Multi-queue fair queueing
    Mqfq,
    /// The same under one lock
    Locked,
    /// Every request goes to the drive at once
    None,
}

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A drive that nothing uses, such as /dev/ng0n1
    drive: PathBuf,

    /// A weight from 1 to 10000 for each flow, of 32 at most
    #[arg(long, value_name = "W,W...", required = true, value_delimiter = ',')]
    #[arg(value_parser = weight, allow_hyphen_values = true)]
    weights: Vec<u32>,

    /// Which scheduler
    #[arg(long, value_name = "NAME", default_value = "mqfq")]
    scheduler: Kind,

    /// D: the most requests in the drive, and their most bytes; with it, nothing is probed
    #[arg(long, value_name = "N[,SIZE]", value_parser = depth)]
    depth: Option<Depth>,

    /// T: how far a queue may run ahead [default: probed, or else 45KiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    threshold: Option<u64>,

    /// The cost of a byte written, where a byte read costs 1
    #[arg(long, value_name = "X", default_value_t = 1.0, allow_negative_numbers = true)]
    write_factor: f64,

    /// The depth while a light flow is at work [default: probed, or else no shelter]
    #[arg(long, value_name = "N[,SIZE]", value_parser = depth, requires = "depth")]
    shelter: Option<Depth>,

    /// Keep the drive full even while a light flow is at work
    #[arg(long, conflicts_with = "shelter")]
    no_shelter: bool,
}

fn depth(text: &str) -> Result<Depth, String> {
    let (requests, bytes) = text.split_once(',').map_or((text, None), |it| (it.0, Some(it.1)));
    let requests = requests.parse().map_err(|_| "give requests, such as 64 or 64,1MiB")?;
    Ok(Depth { requests, bytes: bytes.map_or(Ok(u64::MAX), parse_size)? })
}

impl Args {
    /// What the user has given takes the place of what was found.
    fn apply(&self, mut config: Config) -> Config {
        config.depth = self.depth.unwrap_or(config.depth);
        config.threshold = self.threshold.unwrap_or(config.threshold);
        config.write_factor = self.write_factor;
        let given = self.shelter.map(|depth| Shelter::new(depth, config.depth));
        config.shelter = given.or(config.shelter).filter(|_| !self.no_shelter);
        config.discipline = match self.scheduler {
            Kind::Mqfq => Discipline::Fair,
            Kind::Locked => Discipline::Locked,
            Kind::None => Discipline::Unscheduled,
        };
        config
    }

    fn wants_probe(&self, capacity: u64) -> bool {
        if self.depth.is_some() || self.scheduler == Kind::None {
            return false;
        }
        // Only flashrig's drives tell.
        let written =
            vendor_log::read(&self.drive).map_or(capacity, |it| it.valid_pages * PAGE as u64);
        let is_written = written as f64 >= WRITTEN * capacity as f64;
        if !is_written {
            log::warn!(
                "reads cannot probe a drive with unwritten blocks, so D and T are the paper's; \
                 start it with --precondition fill, or give --depth"
            );
        }
        is_written
    }
}

pub(super) fn up(args: &Args) -> Outcome {
    let unprobed = args.apply(Config::new(UNPROBED.0, UNPROBED.1));
    check_weights(&args.weights).and(unprobed.check()).map_err(wrong_input)?;
    daemon::detach(daemon::UBLK, |starting| {
        let allowed = sched_getaffinity(None)?;
        let cpus = Vec::from_iter((0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)));
        let mut drive = Passthrough::open(&args.drive, Shape::new(PROBE_DEPTH, PROBE_BYTES))?;
        let is_probed = args.wants_probe(drive.info().capacity);
        let config = match is_probed {
            true => args.apply(probe(&mut drive, &mut RealClock::default(), wake_time(&cpus)?)?),
            false => unprobed,
        };
        let flows = args.weights.len() as u16;
        let shape = Shape::new(QUEUE_DEPTH.min(THREAD_DEPTH / flows) * flows, TRANSFER);
        let queues = (0..cpus.len().min(MAX_QUEUES)).map(|_| drive.another(shape));
        let (sharing, queues) =
            Sharing::new(&config, &args.weights, queues.collect::<Result<_, _>>()?)?;
        drop(drive);

        let sharing = Arc::new(sharing);
        let label = LABEL << 32 | u64::from(process::id());
        Ok(Export::serve_parts(queues, flows, label, |exports| {
            for (flow, &export) in exports.iter().enumerate() {
                let (sharing, exports) = (sharing.clone(), exports.clone());
                let reply = move |request: Value| {
                    if let Some(weight) = request["weight"].as_u64() {
                        let weight = weight.try_into().unwrap_or(u32::MAX);
                        sharing
                            .scheduler()
                            .set_weight(flow, weight)
                            .map_err(|it| it.to_string())?;
                    }
                    Ok(statistics(&sharing, &exports, is_probed))
                };
                daemon::answer(export, reply).map_err(|cause| {
                    flashrig_drive::Error::Linux("take requests".into(), io::Error::other(cause))
                })?;
            }
            starting.exported(exports);
            Ok(())
        })?)
    })
}

/// How long a thread on the first of these CPUs takes to wake one on the last: half of the median
/// round trip.
fn wake_time(cpus: &[usize]) -> io::Result<Nanos> {
    const TRIPS: usize = 101;
    let (here, there) = UnixStream::pair()?;
    let bounce = |mut stream: UnixStream, cpu: usize| {
        let mut own = CpuSet::new();
        own.set(cpu);
        sched_setaffinity(None, &own)?;
        let trip = |_| {
            let start = Instant::now();
            stream.read_exact(&mut [0])?;
            // The other has left after its last.
            let _ = stream.write_all(&[0]);
            Ok(start.elapsed())
        };
        (0..TRIPS).map(trip).collect::<io::Result<Vec<_>>>()
    };
    (&here).write_all(&[0])?;
    let mut trips = thread::scope(|scope| {
        scope.spawn(|| bounce(there, cpus[cpus.len() - 1]));
        scope.spawn(|| bounce(here, cpus[0])).join().expect("it does not panic")
    })?;
    trips.sort();
    Ok(Nanos(trips[TRIPS / 2].as_nanos() as u64 / 2))
}

/// A scheduler's parameters, as JSON.
pub(crate) fn settings(config: &Config) -> Value {
    let depth = |Depth { requests, bytes }| json!({"requests": requests, "bytes": (bytes < u64::MAX).then_some(bytes)});
    json!({
        "depth": depth(config.depth),
        "threshold_bytes": config.threshold,
        "write_factor": config.write_factor,
        "shelter": config.shelter.map(|it| json!({"light": it.light, "depth": depth(it.depth)})),
    })
}

fn statistics(sharing: &Sharing, exports: &[Export], is_probed: bool) -> Value {
    let scheduler = sharing.scheduler();
    let flow = |(flow, (export, weight)): (usize, (&Export, u32))| {
        let served = sharing.served(flow);
        let mean = |nanos: u128| nanos as f64 / 1e3 / served.requests.max(1) as f64;
        json!({
            "device": export.path(), "weight": weight,
            "requests": served.requests, "errors": served.errors,
            "reads": served.reads, "writes": served.writes,
            "bytes_read": served.bytes_read, "bytes_written": served.bytes_written,
            "mean_queued_us": mean(served.queued_nanos), "mean_drive_us": mean(served.drive_nanos),
        })
    };
    json!({
        "version": stats::VERSION,
        "scheduler": match scheduler.config().discipline {
            Discipline::Fair => "mqfq",
            Discipline::Locked => "locked",
            Discipline::Unscheduled => "none",
        },
        "probed": is_probed,
        "settings": settings(scheduler.config()),
        "free_slots": scheduler.free_slots(),
        "flows": exports.iter().zip(scheduler.weights()).enumerate().map(flow).collect::<Value>(),
    })
}
