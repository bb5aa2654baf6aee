//! The client's memory and interrupts, as it has lent them to the device.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering;

use flashrig_firmware::{Bus, Unmapped};
use rustix::mm::{MapFlags, ProtFlags};
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory, VolatileSlice};

/// Behind an IOMMU, a client maps each buffer by itself.
const MAX_WINDOWS: usize = 16384;

/// A range of bus addresses, mapped into this process.
pub(super) struct Window {
    addresses: Range<u64>,
    memory: MmapRegion,
    is_writable: bool,
}

impl Window {
    pub(super) fn map(
        file: File,
        offset: u64,
        address: u64,
        size: u64,
        is_writable: bool,
    ) -> io::Result<Self> {
        let end = address.checked_add(size).ok_or(io::ErrorKind::InvalidInput)?;
        // Touching a mapping past the end of its file would raise SIGBUS.
        let metadata = file.metadata()?;
        if metadata.is_file() && offset.checked_add(size).is_none_or(|end| end > metadata.len()) {
            return Err(io::Error::other("the mapping is larger than its file"));
        }
        let protection =
            ProtFlags::READ | if is_writable { ProtFlags::WRITE } else { ProtFlags::READ };
        let flags = MapFlags::SHARED | MapFlags::NORESERVE;
        let file = Some(FileOffset::new(file, offset));
        let memory =
            MmapRegion::build(file, size as usize, protection.bits() as i32, flags.bits() as i32);
        Ok(Self { addresses: address..end, memory: memory.map_err(io::Error::other)?, is_writable })
    }
}

pub(super) struct ClientBus {
    /// Sorted and disjoint.
    windows: Vec<Window>,
    pub(super) vectors: Vec<Option<File>>,
}

impl ClientBus {
    pub(super) fn new(vectors: u16) -> Self {
        Self { windows: Vec::new(), vectors: (0..vectors).map(|_| None).collect() }
    }

    pub(super) fn add(&mut self, window: Window) -> io::Result<()> {
        let place = self.windows.partition_point(|w| w.addresses.end <= window.addresses.start);
        if self.windows.get(place).is_some_and(|next| next.addresses.start < window.addresses.end) {
            return Err(io::Error::other("the mapping overlaps another"));
        }
        if self.windows.len() == MAX_WINDOWS {
            return Err(io::Error::other("there are too many mappings"));
        }
        self.windows.insert(place, window);
        Ok(())
    }

    /// Removes every window that overlaps `addresses`.
    pub(super) fn remove(&mut self, addresses: Range<u64>) {
        self.windows
            .retain(|w| w.addresses.end <= addresses.start || addresses.end <= w.addresses.start);
    }

    #[inline]
    fn slice(&self, address: u64, len: usize, write: bool) -> Result<VolatileSlice<'_>, Unmapped> {
        let place = self.windows.partition_point(|window| window.addresses.end <= address);
        let window = self.windows.get(place).filter(|w| w.is_writable || !write).ok_or(Unmapped)?;
        let offset = address.checked_sub(window.addresses.start).ok_or(Unmapped)?;
        window.memory.get_slice(offset as usize, len).map_err(|_| Unmapped)
    }
}

impl Bus for ClientBus {
    #[inline]
    fn read(&self, address: u64, into: &mut [u8]) -> Result<(), Unmapped> {
        self.slice(address, into.len(), false)?.copy_to(into);
        Ok(())
    }

    #[inline]
    fn write(&self, address: u64, data: &[u8]) -> Result<(), Unmapped> {
        self.slice(address, data.len(), true)?.copy_from(data);
        Ok(())
    }

    #[inline]
    fn load(&self, address: u64) -> Result<u32, Unmapped> {
        self.slice(address, 4, false)?.load(0, Ordering::Acquire).map_err(|_| Unmapped)
    }

    #[inline]
    fn store(&self, address: u64, value: u32) -> Result<(), Unmapped> {
        self.slice(address, 4, true)?.store(value, 0, Ordering::Release).map_err(|_| Unmapped)
    }

    fn interrupt(&mut self, vector: u16) {
        if let Some(Some(event)) = self.vectors.get(usize::from(vector)) {
            // A client that cannot take it has one pending already, or is gone.
            let _ = rustix::io::write(event, &1u64.to_ne_bytes());
        }
    }
}
