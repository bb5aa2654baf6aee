//! A drive's Persistent Memory Region, as the host reaches it.

mod unplug;

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::atomic::{Ordering, fence};
use std::time::Duration;

use flashrig_firmware::{Bus, SharedMemory, Unmapped};
use flashrig_nvme::registers::{Capabilities, PmrCapabilities, PmrControl, PmrStatus, Register};

use crate::{Error, nodes};

/// Memory in a drive that outlasts a power cut, from [`Drive::pmr`](crate::Drive::pmr).
///
/// Once the drive is unplugged, writes go nowhere and reads give other bytes, so a caller that
/// must know reads something back. A range outside the region is a panic.
pub trait Pmr: Send + Sync {
    /// Its size in bytes.
    fn size(&self) -> u64;

    /// Copies from it.
    fn read(&self, offset: u64, into: &mut [u8]);

    /// Copies to it, and returns when the bytes are persistent. A crash may tear a write, but not
    /// one of 8 aligned bytes.
    fn write(&mut self, offset: u64, data: &[u8]);
}

/// A region that is mapped into this process.
#[doc(hidden)]
pub struct MappedPmr {
    pub(crate) memory: SharedMemory,
}

const INSIDE: &str = "the range lies within the region";

impl MappedPmr {
    /// Maps a base address register of the PCI function that has this sysfs folder.
    pub fn of_bar(function: &Path, bar: u8) -> Result<Self, Error> {
        let path = function.join(format!("resource{bar}"));
        let map = || {
            let file = File::options().read(true).write(true).open(&path)?;
            unplug::install_handler()?;
            SharedMemory::map(&file, 0, file.metadata()?.len(), true)
        };
        map().map(|memory| Self { memory }).map_err(|cause: io::Error| {
            let needs = "which takes root and the kernel argument iomem=relaxed";
            Error::Linux(format!("map {}, {needs}", path.display()), cause)
        })
    }

    /// Enables and maps the region of an NVMe controller. None if it has none.
    pub fn of_controller(function: &Path) -> Result<Option<Self>, Error> {
        let registers = Self::of_bar(function, 0)?.memory;
        let broken = |why| Error::Controller(format!("at {} {why}", function.display()));
        let missing = |_: Unmapped| broken("has too few registers");
        let read = |register: Register| registers.load(register.0).map_err(missing);
        if !Capabilities::from(u64::from(read(Register::CAP_HIGH)?) << 32).pmrs() {
            return Ok(None);
        }
        let enabled = PmrControl::new().with_en(true);
        registers.store(Register::PMRCTL.0, enabled.into()).map_err(missing)?;
        for _ in 0..500 {
            if !PmrStatus::from(read(Register::PMRSTS)?).nrdy() {
                let bar = PmrCapabilities::from(read(Register::PMRCAP)?).bir();
                return Self::of_bar(function, bar).map(Some);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Err(broken("has a Persistent Memory Region that did not become ready"))
    }

    /// Whether a PCI function is one of flashrig's drives. No other region is used unasked.
    pub fn is_flashrig(function: &Path) -> bool {
        let vendor = format!("{:#06x}", flashrig_firmware::VENDOR_ID);
        nodes::is_nvme(function) && nodes::attribute(function, "vendor") == vendor
    }
}

impl Pmr for MappedPmr {
    fn size(&self) -> u64 {
        self.memory.mapping().len() as u64
    }

    fn read(&self, offset: u64, into: &mut [u8]) {
        unplug::guarded(&self.memory, || self.memory.read(offset, into)).expect(INSIDE);
    }

    fn write(&mut self, offset: u64, data: &[u8]) {
        let write = || {
            self.memory.write(offset, data)?;
            // A read is the barrier after which the writes are persistent.
            fence(Ordering::SeqCst);
            self.memory.load(0)
        };
        unplug::guarded(&self.memory, write).expect(INSIDE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A file that shrinks raises SIGBUS in its mappings, as a device that is removed does.
    #[test]
    fn a_region_that_is_taken_away_reads_as_zeros() {
        let flags = rustix::fs::MemfdFlags::CLOEXEC;
        let file = File::from(rustix::fs::memfd_create("region", flags).unwrap());
        file.set_len(8192).unwrap();
        unplug::install_handler().unwrap();
        let mut pmr = MappedPmr { memory: SharedMemory::map(&file, 0, 8192, true).unwrap() };
        let mut bytes = [0; 4];
        pmr.write(0, b"here");
        pmr.read(0, &mut bytes);
        assert_eq!(&bytes, b"here");

        file.set_len(0).unwrap();
        pmr.write(4096, b"gone");
        pmr.read(0, &mut bytes);
        assert_eq!(bytes, [0; 4]);
    }
}
