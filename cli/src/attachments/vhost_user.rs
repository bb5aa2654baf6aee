//! Virtio disks, over vhost-user.

use std::ffi::OsString;
use std::path::PathBuf;

use flashrig_attach::Runner;
use flashrig_images::{QemuNeeds, RunDir, VmConfig};
use serde_json::{Value, json};

use super::{Attachment, Offer, absolute, numbered, strings, to_paste};

/// With QEMU's default of 128, a deeper queue would wait in the guest, unlike over NVMe.
const QUEUE_SIZE: u32 = 1024;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// Offer a virtio disk at this socket; further drives get SOCK.1, SOCK.2 and so on
    #[arg(long, value_name = "SOCK", group = "attachment")]
    pub(crate) vhost_user: Option<PathBuf>,
}

impl Options {
    pub(crate) fn offer(&self, runner: &mut Runner) -> anyhow::Result<Option<Offer>> {
        let Some(first) = &self.vhost_user else { return Ok(None) };
        let mut paths = Vec::new();
        for (drive, socket) in numbered(first, runner.drives().len()).iter().enumerate() {
            paths.push(absolute(socket)?);
            runner.serve_vhost_user(drive, socket)?;
        }
        let serials: Value = runner.drives().iter().map(|drive| drive.serial()).collect();
        let queues = runner.drives()[0].profile().queues();
        let facts = json!({"sockets": paths, "serials": serials, "queues": queues});
        // No spelling of this option suits both old and new QEMUs.
        let paste = to_paste(&devices(&facts, ",reconnect-ms=1000", ""));
        let advice = "add these arguments to QEMU (before 9.2, with reconnect=1 in place of \
                      reconnect-ms=1000)";
        Ok(Some(Offer { paste, facts, advice: advice.into() }))
    }
}

fn devices(facts: &Value, socket_options: &str, device_options: &str) -> Vec<String> {
    let device = |(path, id): (&str, &str)| {
        // QEMU reads a doubled comma as a literal one.
        let path = path.replace(',', ",,");
        [
            "-chardev".into(),
            format!("socket,id={id},path={path}{socket_options}"),
            "-device".into(),
            format!("vhost-user-blk-pci,chardev={id},queue-size={QUEUE_SIZE}{device_options}"),
        ]
    };
    strings(&facts["sockets"]).zip(strings(&facts["serials"])).flat_map(device).collect()
}

pub(crate) struct VhostUser;

impl Attachment for VhostUser {
    fn qemu_needs(&self) -> QemuNeeds {
        QemuNeeds::Basic
    }

    fn serve_args(&self, dir: &RunDir) -> Vec<OsString> {
        vec!["--vhost-user".into(), dir.join("drive").into()]
    }

    fn connect(&self, facts: &Value, config: &mut VmConfig) -> anyhow::Result<()> {
        let queues = facts["queues"].as_u64().unwrap_or(1).min(config.cpus.into());
        let devices = devices(facts, "", &format!(",num-queues={queues}"));
        config.qemu_args.extend(devices.into_iter().map(Into::into));
        config.modules.push("virtio_blk".into());
        let drives = ('a'..='z').zip(strings(&facts["sockets"]));
        config.wait_for.extend(drives.map(|(letter, _)| format!("/dev/vd{letter}")));
        Ok(())
    }
}
