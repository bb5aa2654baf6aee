//! `flashrig fair`: shares a drive of the guest among flows by weight.

mod firmware;
mod up;

use std::path::{Path, PathBuf};

use flashrig_drive::ublk::Export;
use flashrig_fair::{MAX_WEIGHT, check_weights};
use serde_json::json;

pub(crate) use self::up::settings;
use crate::exit::Outcome;
use crate::{daemon, output};

/// The upper half of a block device's label, with a version. The lower tells servers apart.
const LABEL: u64 = u32::from_be_bytes(*b"frf1") as u64;

#[derive(clap::Subcommand)]
pub(crate) enum Action {
    /// Give each flow a block device on its own part of a drive, and print their paths
    Up(up::Args),
    /// Remove all the block devices of one `up`
    Down {
        /// Any of the paths that `up` printed
        #[arg(required = true)]
        devices: Vec<PathBuf>,
    },
    /// Print the scheduler's settings and what each flow has had done, as JSON
    Stats {
        /// Any of the paths that `up` printed
        device: PathBuf,
    },
    /// Change the weight of a flow
    Weight {
        /// The flow's block device; or with --cgroup or --flow, a drive such as /dev/nvme0
        device: PathBuf,

        /// From 1 to 10000
        #[arg(value_parser = weight, allow_negative_numbers = true)]
        weight: u32,

        #[command(flatten)]
        flow: firmware::Flow,
    },
}

fn weight(text: &str) -> Result<u32, String> {
    let weight = text.trim().parse().ok().filter(|&weight| check_weights(&[weight]).is_ok());
    weight.ok_or_else(|| format!("a weight must be a whole number from 1 to {MAX_WEIGHT}"))
}

fn find(device: &Path) -> anyhow::Result<Export> {
    daemon::find(device, LABEL, "fair up")
}

pub(crate) fn fair(action: &Action) -> Outcome {
    match action {
        Action::Up(args) => return up::up(args),
        Action::Down { devices } => {
            let mut found = devices.iter().map(|it| find(it)).collect::<Result<Vec<_>, _>>()?;
            found.sort_by_key(|export| export.label());
            found.dedup_by_key(|export| export.label());
            Export::remove_all(&Vec::from_iter(found.into_iter().flat_map(Export::siblings)))?;
        }
        Action::Stats { device } => {
            output::print_json(&daemon::ask(find(device)?, &json!({}))?)?;
        }
        Action::Weight { device, weight, flow } => match flow.id()? {
            Some(flow) => firmware::set_weight(device, flow, *weight)?,
            None => _ = daemon::ask(find(device)?, &json!({"weight": weight}))?,
        },
    }
    Ok(0)
}
