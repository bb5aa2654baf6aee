//! `flashrig bench`: a load with no VM, in virtual time or against a firmware process.

mod result;

use std::time::{Duration, Instant};

use anyhow::bail;
use clap::{ArgGroup, ValueEnum, value_parser};
use flashrig_drive::{Clock, Drive, Driver, RealClock, Shape, VirtualClock};
use flashrig_firmware::profile::parse_size;
use flashrig_firmware::{MAX_TRANSFER, Profile};
use flashrig_flash::Nanos;
use flashrig_images::RunDir;
use flashrig_workload::{Limit, Load, Report};

use self::result::Measured;
use crate::attachments::{Attachment, nvme::Nvme, strings};
use crate::drives::{self, DriveOptions};
use crate::exit::{Explained, Outcome, wrong_input};
use crate::firmware_process::FirmwareProcess;
use crate::run::seconds_unless_told;
use crate::{output, stats};

/// The driver's buffers are real memory, whatever the drive keeps.
const MAX_BUFFER_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, ValueEnum)]
#[value(rename_all = "lower")]
enum Pattern {
    Read,
    Write,
    #[value(alias = "readwrite")]
    Rw,
    RandRead,
    RandWrite,
    RandRw,
}

#[derive(Clone, Copy, ValueEnum)]
enum Time {
    /// Jumps from event to event; a seed repeats a run exactly
    Virtual,
    /// The host's own, with the firmware in another process
    Real,
}

#[derive(clap::Args)]
#[command(group(ArgGroup::new("limit").required(true).args(["ios", "runtime"])))]
pub(crate) struct Args {
    /// The access pattern
    #[arg(long, value_name = "PATTERN", default_value = "randread")]
    rw: Pattern,

    /// The percentage of reads in rw and randrw
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = value_parser!(u8).range(..=100))]
    rwmixread: u8,

    /// The size of each transfer
    #[arg(long, value_name = "SIZE", default_value = "4k", value_parser = parse_size)]
    bs: u64,

    /// Commands in flight on each drive
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=4096))]
    iodepth: u16,

    /// Stop after this many commands
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    ios: Option<u64>,

    /// Stop after this much of the drive's time, such as 10s
    #[arg(long, value_name = "TIME", value_parser = seconds_unless_told)]
    runtime: Option<Nanos>,

    /// Which clock the drive runs on
    #[arg(long, default_value = "virtual")]
    clock: Time,

    /// Model time and mappings, but move and keep no bytes
    #[arg(long)]
    no_data: bool,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    drive: DriveOptions,
}

impl Args {
    fn load(&self) -> Load {
        let mut load = Load::default();
        load.random = matches!(self.rw, Pattern::RandRead | Pattern::RandWrite | Pattern::RandRw);
        load.read_percent = match self.rw {
            Pattern::Read | Pattern::RandRead => 100,
            Pattern::Write | Pattern::RandWrite => 0,
            Pattern::Rw | Pattern::RandRw => self.rwmixread,
        };
        let limit = self.ios.map(Limit::Commands).or(self.runtime.map(Limit::Time));
        (load.limit, load.seed) = (limit.expect("one of them is required"), self.drive.seed);
        load
    }

    fn shape(&self, profile: &Profile) -> anyhow::Result<Shape> {
        let (bs, block) = (self.bs, u64::from(profile.block_size()));
        if !(block..=MAX_TRANSFER as u64).contains(&bs) || bs % block != 0 {
            let message = format!("--bs is {bs} bytes; give a multiple of {block}, up to 1MiB");
            return Err(wrong_input(message));
        }
        if bs * u64::from(self.iodepth) * u64::from(self.drive.drives) > MAX_BUFFER_BYTES {
            return Err(wrong_input("--bs x --iodepth x --drives is past the limit of 1 GiB"));
        }
        Ok(Shape::new(self.iodepth, bs as usize))
    }
}

pub(crate) fn bench(args: &Args) -> Outcome {
    let profile = args.drive.profile()?;
    let shape = args.shape(&profile)?;
    let measured = match args.clock {
        Time::Virtual => in_virtual_time(args, &profile, shape)?,
        Time::Real => in_real_time(args, &profile, shape)?,
    };
    if let Some(status) = measured.report.first_error {
        bail!("the drive failed a command with {status:?}");
    }
    if args.json {
        output::print(&format!("{:#}\n", measured.to_json()))?;
    } else {
        output::print(&measured.to_text())?;
        // Apart from the result, which a seed repeats exactly.
        log::info!("that took {:.2} s on the host", measured.wall.as_secs_f64());
    }
    stats::warn(&measured.stats, 0.0);
    Ok(0)
}

fn timed(
    load: &Load,
    drives: &mut [impl Drive],
    mut clock: impl Clock,
) -> anyhow::Result<(Report, Duration)> {
    let start = Instant::now();
    Ok((load.run(drives, &mut clock)?, start.elapsed()))
}

fn in_virtual_time(args: &Args, profile: &Profile, shape: Shape) -> anyhow::Result<Measured> {
    let firmware = args.drive.build(profile, drives::SERIAL, !args.no_data)?;
    let drives = firmware.into_iter().map(|firmware| Driver::in_virtual_time(firmware, shape));
    let mut drives = drives.collect::<Result<Vec<_>, _>>()?;
    let (report, wall) = timed(&args.load(), &mut drives, VirtualClock::default())?;
    if let Some(error) = drives.iter().find_map(|drive| drive.firmware().out_of_memory()) {
        bail!("{error}; --no-data needs far less");
    }
    Ok(Measured { report, wall, stats: stats::of_drives(drives.iter().map(Driver::firmware)) })
}

fn in_real_time(args: &Args, profile: &Profile, shape: Shape) -> anyhow::Result<Measured> {
    let dir = RunDir::new()?;
    let mut serve_args = Nvme.serve_args(&dir);
    serve_args.extend(args.no_data.then(|| "--no-data".into()));
    let firmware = FirmwareProcess::start(&dir, &args.drive, profile, &serve_args, || Ok(()))?;
    let drives =
        strings(&firmware.facts["sockets"]).map(|path| Driver::connect(path.as_ref(), shape));
    let mut drives = drives.collect::<Result<Vec<_>, _>>()?;
    let outcome = timed(&args.load(), &mut drives, RealClock::default());
    let ended = firmware.finish(|| Ok(()))?;
    if ended.has_failed {
        return Err(Explained(1).into());
    }
    outcome.map(|(report, wall)| Measured { report, wall, stats: ended.stats })
}
