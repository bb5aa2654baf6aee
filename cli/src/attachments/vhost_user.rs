//! Virtio disks, over vhost-user.

use std::ffi::OsString;

use flashrig_attach::Runner;
use flashrig_images::{QemuNeeds, RunDir, VmConfig};
use serde_json::Value;

use super::{Attachment, Offer};

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// Offer a virtio disk at this socket; further drives get SOCK.1, SOCK.2 and so on
    #[arg(long, value_name = "SOCK", group = "attachment")]
    pub(crate) vhost_user: Option<std::path::PathBuf>,
}

impl Options {
    pub(crate) fn offer(&self, _: &mut Runner) -> anyhow::Result<Option<Offer>> {
        anyhow::ensure!(self.vhost_user.is_none(), "this attachment is not built yet");
        Ok(None)
    }
}

pub(crate) struct VhostUser;

impl Attachment for VhostUser {
    fn qemu_needs(&self) -> QemuNeeds {
        QemuNeeds::Basic
    }

    fn serve_args(&self, _: &RunDir) -> Vec<OsString> {
        Vec::new()
    }

    fn connect(&self, _: &Value, _: &mut VmConfig) -> anyhow::Result<()> {
        anyhow::bail!("this attachment is not built yet")
    }
}
