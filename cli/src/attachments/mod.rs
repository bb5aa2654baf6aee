//! The ways in which drives reach a host. Each has its options for `serve`, and tells `run` how to
//! give a guest what `serve` has offered.

pub(crate) mod ivshmem;
pub(crate) mod nvme;
pub(crate) mod tcp;
pub(crate) mod vhost_user;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::ValueEnum;
use flashrig_images::{QemuNeeds, RunDir, VmConfig};
use serde_json::Value;

use crate::exit::wrong_input;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Attach {
    /// A PCIe NVMe controller, over vfio-user
    Nvme,
    /// A virtio disk, over vhost-user; works with any recent QEMU
    VhostUser,
    /// An NVMe/TCP controller
    Tcp,
}

impl Attach {
    pub(crate) fn attachment(self) -> &'static dyn Attachment {
        match self {
            Self::Nvme => &nvme::Nvme,
            Self::VhostUser => &vhost_user::VhostUser,
            Self::Tcp => &tcp::Tcp,
        }
    }
}

pub(crate) trait Attachment {
    fn qemu_needs(&self) -> QemuNeeds;

    /// The arguments with which `serve` offers the drives.
    fn serve_args(&self, dir: &RunDir) -> Vec<OsString>;

    /// Gives a guest the drives, from [`Offer::facts`].
    fn connect(&self, facts: &Value, config: &mut VmConfig) -> anyhow::Result<()>;
}

/// Drives that are ready for a host.
pub(crate) struct Offer {
    /// What another flashrig command needs to know of them.
    pub(crate) facts: Value,
    /// What the user is to do with `paste`.
    pub(crate) advice: String,
    pub(crate) paste: String,
}

/// The first drive's socket or file is `first`, and the others' are `first.1`, `first.2` and so on.
pub(crate) fn numbered(first: &Path, drives: usize) -> Vec<PathBuf> {
    let others = (1..drives).map(|number| {
        let mut path = OsString::from(first);
        path.push(format!(".{number}"));
        path.into()
    });
    std::iter::once(first.into()).chain(others).collect()
}

/// A path as QEMU takes it, from any directory.
pub(crate) fn absolute(path: &Path) -> anyhow::Result<String> {
    let path = std::path::absolute(path).map_err(wrong_input)?.into_os_string();
    path.into_string().map_err(|path| wrong_input(format!("QEMU needs {path:?} to be UTF-8")))
}

/// The strings of a JSON array.
pub(crate) fn strings(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str)
}

/// QEMU's arguments for devices and the shared memory that they need, as one line for a shell.
pub(crate) fn to_paste(devices: &[String]) -> String {
    format!("{MEMORY}{}\n", quoted(devices))
}

const MEMORY: &str = "-m 2G -object memory-backend-memfd,id=ram,size=2G,share=on \
                      -machine q35,memory-backend=ram";

/// Options and their values for a shell, each after a space.
pub(crate) fn quoted(words: &[String]) -> String {
    let quote = |word: &String| match word.starts_with('-') {
        true => format!(" {word}"),
        false => format!(" '{}'", word.replace('\'', r"'\''")),
    };
    words.iter().map(quote).collect()
}
