//! `flashrig array`: RAID-5 or RAID-6 over the guest's drives, as a block device.

mod server;

use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use flashrig_array::{Options, Policy, Window};
use flashrig_firmware::profile::{parse_duration, parse_size};
use serde_json::{Value, json};

use crate::exit::{Outcome, wrong_input};
use crate::{daemon, output};

/// The upper half of a block device's label, with a version.
const LABEL: u64 = u32::from_be_bytes(*b"fra1") as u64;

#[derive(clap::Args)]
pub(crate) struct Up {
    /// The members in any order, such as /dev/ng0n1; blank ones make a new array
    #[arg(value_name = "DRIVE", required = true)]
    drives: Vec<PathBuf>,

    /// 5 or 6 [default: that of the array, or 5 for a new one]
    #[arg(long, value_name = "N")]
    level: Option<u8>,

    /// What goes to one drive before the next [default: that of the array, or 4KiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    chunk: Option<u64>,

    /// What a read does about garbage collection
    #[arg(long, value_name = "POLICY", default_value = "ioda", value_parser = policy())]
    policy: Policy,

    /// Each drive's turn to collect: a time such as 100ms, computed, or adaptive
    #[arg(long, value_name = "TIME", default_value = "computed", value_parser = window)]
    window: Window,

    /// Overwrite other data, also in a PMR, and start without a journal that is needed
    #[arg(long)]
    force: bool,
}

fn policy() -> impl TypedValueParser<Value = Policy> {
    let named =
        |name: String| Policy::ALL.iter().find(|it| it.0 == name).expect("clap checked it").1;
    PossibleValuesParser::new(Policy::ALL.map(|it| it.0)).map(named)
}

fn window(text: &str) -> Result<Window, String> {
    match text {
        "computed" => Ok(Window::Computed),
        "adaptive" => Ok(Window::Adaptive),
        _ => parse_duration(text, None).map(Window::Fixed),
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum Action {
    /// Make or assemble an array, and print its block device's path
    Up(Up),
    /// Stop an array in order, and remove its block device
    Down {
        /// What `up` printed
        device: PathBuf,
    },
    /// Print an array's health, window and counters as JSON
    Status {
        /// What `up` printed
        device: PathBuf,
    },
    /// Change the busy window of a running array
    Window {
        /// What `up` printed
        device: PathBuf,
        /// A time such as 100ms, computed, or adaptive
        window: String,
    },
    /// Take a drive out of a running array
    Remove {
        /// What `up` printed
        device: PathBuf,
        /// One of the members that `status` lists
        drive: PathBuf,
    },
    /// Rebuild a running array's missing member on a drive
    Add {
        /// What `up` printed
        device: PathBuf,
        /// A blank drive, or a former member
        drive: PathBuf,
        /// Overwrite other data, also in its PMR
        #[arg(long)]
        force: bool,
    },
}

pub(crate) fn array(action: &Action) -> Outcome {
    match action {
        Action::Up(args) => up(args),
        Action::Down { device } => {
            Ok(daemon::find(device, LABEL, "array up")?.remove().map(|()| 0)?)
        }
        Action::Status { device } => ask(device, json!({})),
        Action::Window { device, window } => ask(device, json!({"window": window})),
        Action::Remove { device, drive } => ask(device, json!({"remove": name_of(drive)?})),
        Action::Add { device, drive, force } => {
            ask(device, json!({"add": name_of(drive)?, "force": force}))
        }
    }
}

/// The server has another working directory, and the drive may have several links.
fn name_of(drive: &Path) -> anyhow::Result<String> {
    let path = drive
        .canonicalize()
        .map_err(|cause| wrong_input(format!("cannot use {}: {cause}", drive.display())))?;
    Ok(path.to_string_lossy().into())
}

fn ask(device: &Path, request: Value) -> Outcome {
    let status = daemon::ask(daemon::find(device, LABEL, "array up")?, &request)?;
    output::print_json(&status).map(|()| 0)
}

fn up(args: &Up) -> Outcome {
    let names = args.drives.iter().map(|drive| name_of(drive)).collect::<Result<Vec<_>, _>>()?;
    if let Some(twice) = names.iter().enumerate().find(|(at, name)| names[..*at].contains(name)) {
        return Err(wrong_input(format!("{} is given twice", twice.1)));
    }
    let mut options = Options::default();
    (options.level, options.policy) = (args.level, args.policy);
    options.chunk = args.chunk.map(|bytes| bytes.try_into().unwrap_or(u32::MAX));
    (options.window, options.force) = (args.window, args.force);
    daemon::detach(daemon::UBLK, |starting| server::serve(starting, names, &options))
}
