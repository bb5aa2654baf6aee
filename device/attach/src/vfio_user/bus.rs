//! The client's memory and interrupts, as it has lent them to the device.

use std::fs::File;
use std::io;
use std::ops::Range;

use flashrig_firmware::{Bus, SharedMemory, Unmapped};
use rustix::io::Errno;

use super::msi_x::MsiX;
use crate::lent;

/// Behind an IOMMU, a client maps each buffer by itself.
pub(super) const MAX_WINDOWS: usize = 16384;

/// A range of bus addresses, mapped into this process.
pub(super) struct Window {
    addresses: Range<u64>,
    memory: SharedMemory,
}

impl Window {
    pub(super) fn map(
        file: &File,
        offset: u64,
        address: u64,
        size: u64,
        is_writable: bool,
    ) -> io::Result<Self> {
        let end = address.checked_add(size).filter(|_| size > 0).ok_or(Errno::INVAL)?;
        Ok(Self {
            addresses: address..end,
            memory: lent::guarded(SharedMemory::map(file, offset, size, is_writable)?)?,
        })
    }
}

pub(super) struct ClientBus {
    /// Sorted and disjoint.
    windows: Vec<Window>,
    pub(super) interrupts: MsiX,
}

impl ClientBus {
    pub(super) fn new(vectors: u16, collects_interrupts: bool) -> Self {
        Self { windows: Vec::new(), interrupts: MsiX::new(vectors, collects_interrupts) }
    }

    pub(super) fn add(&mut self, window: Window) -> io::Result<()> {
        let place = self.windows.partition_point(|w| w.addresses.end <= window.addresses.start);
        if self.windows.get(place).is_some_and(|next| next.addresses.start < window.addresses.end) {
            return Err(Errno::EXIST.into());
        }
        if self.windows.len() == MAX_WINDOWS {
            return Err(Errno::NOSPC.into());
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
    fn find(&self, address: u64) -> Result<(&SharedMemory, u64), Unmapped> {
        let place = self.windows.partition_point(|window| window.addresses.end <= address);
        let window = self.windows.get(place).ok_or(Unmapped)?;
        Ok((&window.memory, address.checked_sub(window.addresses.start).ok_or(Unmapped)?))
    }
}

impl Bus for ClientBus {
    #[inline]
    fn read(&self, address: u64, into: &mut [u8]) -> Result<(), Unmapped> {
        self.find(address).and_then(|(memory, offset)| memory.read(offset, into))
    }

    #[inline]
    fn write(&self, address: u64, data: &[u8]) -> Result<(), Unmapped> {
        self.find(address).and_then(|(memory, offset)| memory.write(offset, data))
    }

    #[inline]
    fn load(&self, address: u64) -> Result<u32, Unmapped> {
        self.find(address).and_then(|(memory, offset)| memory.load(offset))
    }

    #[inline]
    fn store(&self, address: u64, value: u32) -> Result<(), Unmapped> {
        self.find(address).and_then(|(memory, offset)| memory.store(offset, value))
    }

    fn interrupt(&mut self, vector: u16) {
        self.interrupts.raise(vector);
    }

    fn clear_interrupts(&mut self) {
        self.interrupts.clear_pending();
    }
}
