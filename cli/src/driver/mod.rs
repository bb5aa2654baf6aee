//! `flashrig driver`: flashrig's own NVMe driver on a drive of the guest, through VFIO.

mod bench;
mod neighbour;

use std::path::{Path, PathBuf};

use clap::{ValueEnum, value_parser};
use flashrig_drive::{Driver, PciAddress, Shape, Wait};

use crate::exit::Outcome;
use crate::{daemon, output};

/// The largest request of the block device.
const TRANSFER: usize = 128 << 10;
/// The upper half of a block device's label, with a version. The lower is the drive's PCI address.
const LABEL: u64 = u32::from_be_bytes(*b"frd1") as u64;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Mode {
    /// Spin on the completion queue
    Poll,
    /// Sleep, with an interrupt for each completion
    Interrupt,
    /// Sleep until --batch completions are there, through the interrupt pointer
    Pointer,
}

#[derive(clap::Args)]
struct Batch {
    /// The completions that the pointer waits for, if so many are in flight [default: half the depth]
    #[arg(long, value_name = "K", value_parser = value_parser!(u16).range(1..=4096))]
    batch: Option<u16>,
}

impl Batch {
    /// Half of the queue keeps the drive busy while the other half is reaped.
    fn wait(&self, mode: Mode, depth: u16) -> Wait {
        match mode {
            Mode::Poll => Wait::Poll,
            Mode::Interrupt => Wait::Interrupt,
            Mode::Pointer => Wait::Pointer(self.batch.unwrap_or(depth / 2).clamp(1, depth)),
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct Up {
    /// A drive that nothing uses, such as /dev/nvme0n1
    drive: PathBuf,

    /// How to wait for completions
    #[arg(long, value_name = "HOW", default_value = "interrupt")]
    wait: Mode,

    /// The block device's queue depth
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u16).range(1..=256))]
    iodepth: u16,

    #[command(flatten)]
    batch: Batch,
}

#[derive(clap::Subcommand)]
pub(crate) enum Action {
    /// Take a drive from the kernel, make it a block device, and print the device's path
    Up(Up),
    /// Remove the block device, give the drive back, and print the drive's path
    Down {
        /// What `up` printed; or the PCI address of a drive whose `driver bench` was killed
        device: PathBuf,
    },
    /// Put load straight on the driver, and report its interrupts and CPU time too
    Bench(bench::Args),
}

pub(crate) fn driver(action: &Action) -> Outcome {
    match action {
        Action::Up(args) => up(args),
        Action::Down { device } => down(device),
        Action::Bench(args) => bench::bench(args),
    }
}

fn up(args: &Up) -> Outcome {
    let address = PciAddress::of(&args.drive)?;
    daemon::serve(LABEL << 32 | u64::from(address.0), || {
        let wait = args.batch.wait(args.wait, args.iodepth);
        Ok(Driver::take(address, Shape::new(args.iodepth, TRANSFER), wait)?)
    })
}

fn down(device: &Path) -> Outcome {
    let address = match device.to_string_lossy().parse() {
        Ok(address) => address,
        Err(_) => {
            let export = daemon::find(device, LABEL, "driver up")?;
            export.remove()?;
            PciAddress(export.label() as u32)
        }
    };
    // The server has done this already, unless it was killed.
    output::print(&format!("{}\n", address.give_back()?.display())).map(|()| 0)
}
