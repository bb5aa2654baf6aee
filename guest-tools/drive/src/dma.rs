//! Memory that the driver shares with its device. A bus address is an offset into it.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use flashrig_firmware::{Bus, Unmapped};
use rustix::fs::{MemfdFlags, memfd_create};
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory, VolatileSlice};

#[derive(Clone)]
pub(crate) struct Dma(Arc<MmapRegion>);

impl Dma {
    pub(crate) fn new(bytes: u64) -> io::Result<Self> {
        let file = File::from(memfd_create("flashrig-dma", MemfdFlags::CLOEXEC)?);
        file.set_len(bytes)?;
        let region = MmapRegion::from_file(FileOffset::new(file, 0), bytes as usize);
        Ok(Self(Arc::new(region.map_err(io::Error::other)?)))
    }

    pub(crate) fn file(&self) -> &File {
        self.0.file_offset().expect("it was made from a file").file()
    }

    pub(crate) fn len(&self) -> u64 {
        self.0.size() as u64
    }

    #[inline]
    fn slice(&self, address: u64, len: usize) -> Result<VolatileSlice<'_>, Unmapped> {
        self.0.get_slice(address as usize, len).map_err(|_| Unmapped)
    }
}

impl Bus for Dma {
    #[inline]
    fn read(&self, address: u64, into: &mut [u8]) -> Result<(), Unmapped> {
        self.slice(address, into.len())?.copy_to(into);
        Ok(())
    }

    #[inline]
    fn write(&self, address: u64, data: &[u8]) -> Result<(), Unmapped> {
        self.slice(address, data.len())?.copy_from(data);
        Ok(())
    }

    #[inline]
    fn load(&self, address: u64) -> Result<u32, Unmapped> {
        self.slice(address, 4)?.load(0, Ordering::Acquire).map_err(|_| Unmapped)
    }

    #[inline]
    fn store(&self, address: u64, value: u32) -> Result<(), Unmapped> {
        self.slice(address, 4)?.store(value, 0, Ordering::Release).map_err(|_| Unmapped)
    }

    /// The driver polls.
    fn interrupt(&mut self, _: u16) {}
}
