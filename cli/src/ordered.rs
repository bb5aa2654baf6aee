//! `flashrig ordered`: makes, inspects, recovers and exports a volume with ordered writes.

use std::ops::Range;
use std::path::PathBuf;

use flashrig_drive::RealClock;
use flashrig_firmware::profile::parse_size;
use flashrig_ordered::{Disk, Layout, Member, Recovery, Volume, inspect, open_drive};
use serde_json::{Value, json};

use crate::exit::Outcome;
use crate::{daemon, output, stats};

/// The upper half of a block device's label, with a version.
const LABEL: u64 = u32::from_be_bytes(*b"fro1") as u64;

#[derive(clap::Args)]
pub(crate) struct Drives {
    /// Such as /dev/ng0n1, tcp://127.0.0.1:4420 (with /0, /1... or /NQN if it has several drives),
    /// or a socket of `serve --vfio-user`
    #[arg(value_name = "DRIVE", required = true)]
    drives: Vec<String>,
}

impl Drives {
    fn open(&self) -> flashrig_ordered::Result<Vec<Member>> {
        self.drives.iter().map(|name| open_drive(name)).collect()
    }

    fn setup(&self) -> flashrig_ordered::Result<(Volume, Recovery)> {
        let (volume, recovery) = Volume::setup(self.open()?, RealClock::default())?;
        if recovery.torn_entries > 0 {
            let torn = recovery.torn_entries;
            log::warn!("{torn} entries of the logs were torn; their blocks could not be erased");
        }
        Ok((volume, recovery))
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum Action {
    /// Stripe drives into a new volume; this overwrites them and their PMRs
    Format {
        /// How many independent orders the volume keeps, up to 1024
        #[arg(long, value_name = "N", default_value_t = Layout::default().streams)]
        streams: u16,

        /// What lies on one drive before the next has its turn
        #[arg(long, value_name = "SIZE", default_value = "64KiB", value_parser = stripe)]
        stripe: u32,

        /// Overwrite drives that hold data
        #[arg(long)]
        force: bool,

        #[command(flatten)]
        drives: Drives,
    },
    /// Print a volume's logs, and what recovery would keep, as JSON; this changes nothing
    Inspect(Drives),
    /// Erase all that lies past each stream's prefix, and print what was done as JSON
    Recover {
        /// For a lost or damaged log: empty all logs, and leave the blocks as they are
        #[arg(long)]
        abandon_logs: bool,

        #[command(flatten)]
        drives: Drives,
    },
    /// Recover a volume, make it a block device, and print the device's path
    Up(Drives),
    /// Make all its writes durable, and remove the block device
    Down {
        /// What `up` printed
        device: PathBuf,
    },
}

fn stripe(text: &str) -> Result<u32, String> {
    parse_size(text)?.try_into().map_err(|_| "give 16MiB at most".into())
}

pub(crate) fn ordered(action: &Action) -> Outcome {
    let report = match action {
        &Action::Format { streams, stripe, force, ref drives } => {
            let mut layout = Layout::default();
            (layout.streams, layout.stripe, layout.force) = (streams, stripe, force);
            let volume = Volume::format(drives.open()?, RealClock::default(), layout)?;
            json!({"version": stats::VERSION, "capacity": volume.capacity()})
        }
        Action::Inspect(drives) => {
            let survey = inspect(drives.open()?, RealClock::default())?;
            let logs = survey.logs.iter().map(|log| {
                json!({
                    "log_entries": log.slots,
                    "free_entries": log.free,
                    "torn_entries": log.torn,
                    "volatile_cache": log.is_volatile != 0,
                })
            });
            json!({
                "version": stats::VERSION,
                "id": format!("{:016x}", survey.id),
                "capacity": survey.capacity,
                "stripe": survey.stripe,
                "drives": Value::from_iter(logs),
                "streams": streams(&survey.recovery),
            })
        }
        Action::Recover { abandon_logs, drives } => {
            if *abandon_logs {
                Volume::abandon_logs(drives.open()?, RealClock::default())?;
            }
            let (_, recovery) = drives.setup()?;
            json!({
                "version": stats::VERSION,
                "recovery_ms": recovery.took.0 as f64 / 1e6,
                "torn_entries": recovery.torn_entries,
                "streams": streams(&recovery),
            })
        }
        Action::Up(drives) => {
            return daemon::serve(LABEL << 32, || Ok(Disk::new(drives.setup()?.0)));
        }
        Action::Down { device } => {
            daemon::find(device, LABEL, "ordered up")?.remove()?;
            return Ok(0);
        }
    };
    output::print_json(&report).map(|()| 0)
}

fn streams(recovery: &Recovery) -> Value {
    let list = |ranges: &[Range<u64>]| -> Value {
        ranges.iter().map(|it| json!({"offset": it.start, "bytes": it.end - it.start})).collect()
    };
    let streams = recovery.streams.iter().enumerate().map(|(id, stream)| {
        json!({
            "stream": id,
            "groups": stream.groups,
            "erased": list(&stream.erased),
            "in_place": list(&stream.in_place),
        })
    });
    streams.collect()
}
