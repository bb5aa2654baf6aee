//! The Persistent Memory Region: a file that hosts map.

use std::fs::File;
use std::io;

use flashrig_flash::{Area, Folder};
use flashrig_nvme::registers::{PmrCapabilities, PmrControl, PmrStatus, Register};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

use crate::pcie::SharedMemory;

/// A drive's Persistent Memory Region.
pub struct Pmr {
    file: File,
    memory: SharedMemory,
    size: u64,
}

impl Pmr {
    /// The base address register that maps it.
    pub const BAR: u8 = 2;

    /// None if `size` is 0. A folder keeps what lies past a smaller size.
    pub(crate) fn new(size: u64, folder: Option<&Folder>) -> io::Result<Option<Self>> {
        let file = match folder {
            _ if size == 0 => return Ok(None),
            Some(folder) => {
                folder.grow(Area::Pmr, size)?;
                folder.file(Area::Pmr).try_clone()?
            }
            None => {
                let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
                let file = File::from(memfd_create("flashrig-pmr", flags)?);
                file.set_len(size)?;
                fcntl_add_seals(&file, SealFlags::SHRINK)?;
                file
            }
        };
        Ok(Some(Self { memory: SharedMemory::map(&file, 0, size, true)?, file, size }))
    }

    /// The file that holds it, from offset 0.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Its bytes.
    pub fn memory(&self) -> &SharedMemory {
        &self.memory
    }

    /// How many there are: a power of two.
    pub fn size(&self) -> u64 {
        self.size
    }
}

/// One of the region's registers. Those not named here are optional, and read as zero.
pub(crate) fn register(register: Register, control: PmrControl) -> u32 {
    // A store is persistent at once, so either kind of read is a barrier.
    const CAPABILITIES: PmrCapabilities = PmrCapabilities::new()
        .with_bir(Pmr::BAR)
        .with_read_is_barrier(true)
        .with_status_is_barrier(true)
        .with_pmrto(1);
    match register {
        Register::PMRCAP => CAPABILITIES.into(),
        Register::PMRCTL => control.into(),
        Register::PMRSTS => PmrStatus::new().with_nrdy(!control.en()).into(),
        _ => 0,
    }
}
