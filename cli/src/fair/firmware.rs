//! The weights of flows that the drive itself schedules, with `arbitration.policy = fair`.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use flashrig_drive::Passthrough;
use flashrig_nvme::Command;
use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::features::{Feature, FeaturesCdw10, FlowWeight};

use crate::exit::wrong_input;
use crate::vendor_log;

#[derive(clap::Args)]
#[group(multiple = false)]
pub(crate) struct Flow {
    /// For the drive's own scheduler: the flow of this cgroup, as `run --hints` stamps it
    #[arg(long, value_name = "DIR")]
    cgroup: Option<PathBuf>,

    /// For the drive's own scheduler: the flow with this ID
    #[arg(long, value_name = "ID")]
    flow: Option<u16>,
}

impl Flow {
    pub(super) fn id(&self) -> anyhow::Result<Option<u16>> {
        let Some(cgroup) = &self.cgroup else { return Ok(self.flow) };
        let refused = |why: &str| wrong_input(format!("{}: {why}", cgroup.display()));
        let inode = cgroup.metadata().map_err(|cause| refused(&cause.to_string()))?.ino();
        if !cgroup.join("cgroup.procs").exists() {
            return Err(refused("it is no cgroup; give a folder under /sys/fs/cgroup"));
        }
        if !cgroup.join("io.stat").exists() {
            let mend = "write +io to its parent's cgroup.subtree_control";
            return Err(refused(&format!("its I/O counts as its parent's; {mend}")));
        }
        // As guest-kmod has it. The root is the first inode.
        Ok(Some(if inode == 1 { 0 } else { inode as u16 }))
    }
}

pub(super) fn set_weight(drive: &Path, flow: u16, weight: u32) -> anyhow::Result<()> {
    // On another drive the feature may mean anything.
    vendor_log::read(drive)?;
    let command = Command {
        opcode: AdminOpcode::SET_FEATURES.0,
        cdw10: FeaturesCdw10::new().with_fid(Feature::FLOW_WEIGHT.0).into(),
        cdw11: FlowWeight::new().with_flow(flow).with_weight(weight as u16).into(),
        ..Command::default()
    };
    match Passthrough::admin_on(&File::open(drive)?, command, &mut [])? {
        Ok(_) => Ok(()),
        Err(status) => anyhow::bail!("{} refused the weight with {status:?}", drive.display()),
    }
}
