//! Finds a drive's Persistent Memory Region through sysfs, and maps it.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};

use flashrig_drive::MappedPmr;
use flashrig_drive::nodes::{attribute, entries, folder_of, nvme_function};
use flashrig_firmware::Pmr;

use crate::drives::SERIAL;
use crate::exit::wrong_input;

const IVSHMEM: [&str; 2] = ["0x1af4", "0x1110"];

fn is_ivshmem(function: &Path) -> bool {
    ["vendor", "device"].map(|name| attribute(function, name)) == IVSHMEM
}

/// In the order of their addresses.
fn functions() -> Vec<PathBuf> {
    let mut functions = Vec::from_iter(entries("/sys/bus/pci/devices"));
    functions.sort();
    functions
}

/// The PCI function that holds the region of the drive with this device file.
fn function_of(drive: &Path) -> anyhow::Result<Option<PathBuf>> {
    let unusable =
        |cause: &dyn Display| wrong_input(format!("{} is no drive: {cause}", drive.display()));
    let node = fs::metadata(drive).map_err(|cause| unusable(&cause))?;
    let dir = folder_of(&node).ok_or_else(|| unusable(&"give a device such as /dev/nvme0n1"))?;
    if let Some(nvme) = nvme_function(&dir) {
        return Ok(Some(nvme));
    }
    // A virtio disk's serial number ends in the drive's number.
    let serial = attribute(&dir, "serial");
    let number = serial.strip_prefix(SERIAL).and_then(|rest| rest.rsplit('-').next()?.parse().ok());
    Ok(number.and_then(|number| functions().into_iter().filter(|f| is_ivshmem(f)).nth(number)))
}

/// The region of a drive, or the first one.
pub(super) fn of(drive: Option<&Path>) -> anyhow::Result<MappedPmr> {
    let is_ours = |function: &PathBuf| is_ivshmem(function) || MappedPmr::is_flashrig(function);
    let candidates = match drive {
        Some(drive) => Vec::from_iter(function_of(drive)?),
        None => functions().into_iter().filter(is_ours).collect(),
    };
    for function in candidates {
        if is_ivshmem(&function) {
            return Ok(MappedPmr::of_bar(&function, Pmr::BAR)?);
        } else if let Some(region) = MappedPmr::of_controller(&function)? {
            return Ok(region);
        }
    }
    Err(wrong_input(
        "found no Persistent Memory Region; run this in a guest whose drive has a pmr.size and \
         is attached by nvme or vhost-user",
    ))
}
