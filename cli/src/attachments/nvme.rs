//! PCIe NVMe controllers, over vfio-user.

use std::ffi::OsString;
use std::path::PathBuf;

use flashrig_attach::Runner;
use flashrig_images::{QemuNeeds, RunDir, VirtualTime, VmConfig};
use serde_json::{Value, json};

use super::{Attachment, Offer, absolute, numbered, strings, to_paste};

/// QEMU waits this many milliseconds, about 24 days, for a firmware that is at a breakpoint.
const REPLY_TIMEOUT: u32 = i32::MAX as u32;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// Offer a PCIe NVMe controller at this socket; further drives get SOCK.1, SOCK.2 and so on
    #[arg(long, value_name = "SOCK", group = "attachment")]
    pub(crate) vfio_user: Option<PathBuf>,
}

impl Options {
    pub(crate) fn offer(&self, runner: &mut Runner) -> anyhow::Result<Option<Offer>> {
        let Some(first) = &self.vfio_user else { return Ok(None) };
        let mut paths = Vec::new();
        for (drive, socket) in numbered(first, runner.drives().len()).iter().enumerate() {
            paths.push(absolute(socket)?);
            runner.serve_vfio_user(drive, socket)?;
        }
        let facts = json!({"sockets": paths});
        let advice = "add these arguments to QEMU 10.1.1 or later".into();
        Ok(Some(Offer { paste: to_paste(&devices(&facts, false)), facts, advice }))
    }
}

fn devices(facts: &Value, is_in_lockstep: bool) -> Vec<String> {
    let device = |(number, path)| {
        let socket = json!({"path": path, "type": "unix"});
        let mut device =
            json!({"driver": "vfio-user-pci", "socket": socket, "x-msg-timeout": REPLY_TIMEOUT});
        if is_in_lockstep {
            device["id"] = VirtualTime::device_id(number).into();
        }
        ["-device".into(), device.to_string()]
    };
    strings(&facts["sockets"]).enumerate().flat_map(device).collect()
}

pub(crate) struct Nvme;

impl Attachment for Nvme {
    fn qemu_needs(&self) -> QemuNeeds {
        QemuNeeds::VfioUser
    }

    fn serve_args(&self, dir: &RunDir) -> Vec<OsString> {
        vec!["--vfio-user".into(), dir.join("drive").into()]
    }

    fn connect(&self, facts: &Value, config: &mut VmConfig) -> anyhow::Result<()> {
        let devices = devices(facts, config.virtual_time.is_some());
        config.qemu_args.extend(devices.into_iter().map(Into::into));
        config.modules.push("nvme".into());
        let drives = 0..strings(&facts["sockets"]).count();
        config.wait_for.extend(drives.map(|number| format!("/dev/nvme{number}n1")));
        Ok(())
    }
}
