//! Finds a drive's Persistent Memory Region through sysfs, and maps it.

use std::fmt::Display;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use flashrig_drive::nodes::{attribute, entries, folder_of, is_nvme, nvme_function};
use flashrig_firmware::{Bus, Pmr, SharedMemory, Unmapped};
use flashrig_nvme::registers::{Capabilities, PmrCapabilities, PmrControl, PmrStatus, Register};

use crate::drives::SERIAL;
use crate::exit::wrong_input;

const IVSHMEM: [&str; 2] = ["0x1af4", "0x1110"];

pub(super) struct Region {
    memory: SharedMemory,
    size: u64,
}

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

fn map(function: &Path, bar: u8) -> anyhow::Result<Region> {
    let path = function.join(format!("resource{bar}"));
    let map = || {
        let file = File::options().read(true).write(true).open(&path)?;
        let size = file.metadata()?.len();
        SharedMemory::map(&file, 0, size, true).map(|memory| Region { memory, size })
    };
    map().with_context(|| {
        format!(
            "cannot map {}, which takes root and the kernel argument iomem=relaxed",
            path.display()
        )
    })
}

/// Enables a controller's region, and returns the BAR that it is in. None if it has none.
fn enable(function: &Path) -> anyhow::Result<Option<u8>> {
    let registers = map(function, 0)?.memory;
    let missing = |_: Unmapped| anyhow!("{} has too few registers", function.display());
    let read = |register: Register| registers.load(register.0).map_err(missing);
    if !Capabilities::from(u64::from(read(Register::CAP_HIGH)?) << 32).pmrs() {
        return Ok(None);
    }
    registers.store(Register::PMRCTL.0, PmrControl::new().with_en(true).into()).map_err(missing)?;
    for _ in 0..500 {
        if !PmrStatus::from(read(Register::PMRSTS)?).nrdy() {
            return Ok(Some(PmrCapabilities::from(read(Register::PMRCAP)?).bir()));
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    bail!("the region of {} did not become ready", function.display())
}

impl Region {
    /// That of a drive, or the first one.
    pub(super) fn of(drive: Option<&Path>) -> anyhow::Result<Self> {
        let candidates = match drive {
            Some(drive) => Vec::from_iter(function_of(drive)?),
            None => functions().into_iter().filter(|f| is_ivshmem(f) || is_flashrig(f)).collect(),
        };
        for function in candidates {
            let bar = if is_ivshmem(&function) { Some(Pmr::BAR) } else { enable(&function)? };
            if let Some(bar) = bar {
                return map(&function, bar);
            }
        }
        Err(wrong_input(
            "found no Persistent Memory Region; run this in a guest whose drive has a pmr.size and \
             is attached by nvme or vhost-user",
        ))
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn read(&self, offset: u64, length: usize) -> Vec<u8> {
        let mut data = vec![0; length];
        self.memory.read(offset, &mut data).expect("the range was checked");
        data
    }

    pub(super) fn write(&self, offset: u64, data: &[u8]) {
        self.memory.write(offset, data).expect("the range was checked");
        // A read is the barrier after which the writes are persistent.
        self.memory.load(0).expect("a region has a page");
    }
}

/// Only a drive of ours is ever chosen for the user.
fn is_flashrig(function: &Path) -> bool {
    is_nvme(function)
        && attribute(function, "vendor") == format!("{:#06x}", flashrig_firmware::VENDOR_ID)
}
