//! `flashrig bench`: a load with no VM, in virtual time or against a firmware process.

use clap::{ArgGroup, ValueEnum, value_parser};
use flashrig_drive::Shape;
use flashrig_firmware::profile::parse_size;
use flashrig_firmware::{MAX_TRANSFER, Profile};
use flashrig_flash::Nanos;
use flashrig_workload::{Limit, Load};

use crate::exit::{Outcome, wrong_input};
use crate::measure;
use crate::values::{Pattern, seconds_unless_told};

/// The driver's buffers are real memory, whatever the drive keeps.
const MAX_BUFFER_BYTES: u64 = 1 << 30;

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

    #[command(flatten)]
    options: measure::Options,
}

impl Args {
    fn load(&self) -> Load {
        let mut load = self.rw.load(self.rwmixread);
        let limit = self.ios.map(Limit::Commands).or(self.runtime.map(Limit::Time));
        (load.limit, load.seed) =
            (limit.expect("one of them is required"), self.options.drive.seed);
        load
    }

    fn shape(&self, profile: &Profile) -> anyhow::Result<Shape> {
        let (bs, block) = (self.bs, u64::from(profile.block_size()));
        if !(block..=MAX_TRANSFER as u64).contains(&bs) || bs % block != 0 {
            let message = format!("--bs is {bs} bytes; give a multiple of {block}, up to 1MiB");
            return Err(wrong_input(message));
        }
        if bs * u64::from(self.iodepth) * u64::from(self.options.drive.drives) > MAX_BUFFER_BYTES {
            return Err(wrong_input("--bs x --iodepth x --drives is past the limit of 1 GiB"));
        }
        Ok(Shape::new(self.iodepth, bs as usize))
    }
}

pub(crate) fn bench(args: &Args) -> Outcome {
    let profile = args.options.drive.profile()?;
    let measured = args.options.measure(&profile, args.shape(&profile)?, &mut args.load())?;
    let pattern = args.rw.to_possible_value().expect("none is hidden");
    let title = format!("{} of {} bytes at depth {}", pattern.get_name(), args.bs, args.iodepth);
    args.options.show(&format!("flashrig bench: {title}"), &measured)
}
