//! NVMe/TCP controllers.

use std::ffi::OsString;

use flashrig_attach::Runner;
use flashrig_images::{QemuNeeds, RunDir, VmConfig};
use serde_json::Value;

use super::{Attachment, Offer};

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// Offer NVMe/TCP at this address
    #[arg(long, value_name = "ADDR", group = "attachment")]
    pub(crate) tcp: Option<String>,
}

impl Options {
    /// Finds mistakes before the drives are built.
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        Ok(())
    }

    pub(crate) fn offer(&self, _: &mut Runner) -> anyhow::Result<Option<Offer>> {
        anyhow::ensure!(self.tcp.is_none(), "this attachment is not built yet");
        Ok(None)
    }
}

pub(crate) struct Tcp;

impl Attachment for Tcp {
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
