//! Memory that another process may change at any time.

#![allow(unsafe_code, reason = "no reference to shared memory may exist, so it takes pointers")]

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{io, ptr};

use memmap2::{MmapOptions, MmapRaw};

use super::{Bus, Unmapped};

/// A mapped file as a [`Bus`] without interrupts, on which an address is an offset. Its copies are
/// inlined, so that a queue entry costs a few instructions and no call.
#[derive(Clone, Debug)]
pub struct SharedMemory {
    map: Arc<MmapRaw>,
    is_writable: bool,
}

impl SharedMemory {
    /// Maps `bytes` of a file from `offset`, which is a multiple of the page size.
    pub fn map(file: &File, offset: u64, bytes: u64, is_writable: bool) -> io::Result<Self> {
        // Touching a mapping past the end of its file would raise SIGBUS.
        let metadata = file.metadata()?;
        let is_short = offset.checked_add(bytes).is_none_or(|end| end > metadata.len());
        if metadata.is_file() && is_short || !offset.is_multiple_of(4096) {
            return Err(io::Error::other("the mapping does not fit its file"));
        }
        let mut options = MmapOptions::new();
        options.offset(offset).len(bytes as usize).no_reserve_swap();
        let map = if is_writable { options.map_raw(file) } else { options.map_raw_read_only(file) };
        Ok(Self { map: Arc::new(map?), is_writable })
    }

    #[doc(hidden)]
    pub fn mapping(&self) -> &Arc<MmapRaw> {
        &self.map
    }

    #[inline]
    fn at(&self, offset: u64, bytes: usize, to_write: bool) -> Result<*mut u8, Unmapped> {
        let room = (self.map.len() as u64).checked_sub(offset).ok_or(Unmapped)?;
        if bytes as u64 > room || to_write && !self.is_writable {
            return Err(Unmapped);
        }
        Ok(self.map.as_mut_ptr().wrapping_add(offset as usize))
    }

    #[inline]
    fn word(&self, offset: u64, to_write: bool) -> Result<&AtomicU32, Unmapped> {
        let word = self.at(offset, 4, to_write)?.cast::<u32>();
        // SAFETY: the word is aligned, and mapped for as long as `self` lives. On x86-64 and
        // AArch64 an atomic load writes nothing, so it works on a read-only mapping.
        word.is_aligned().then(|| unsafe { AtomicU32::from_ptr(word) }).ok_or(Unmapped)
    }
}

impl Bus for SharedMemory {
    #[inline]
    fn read(&self, address: u64, into: &mut [u8]) -> Result<(), Unmapped> {
        let from = self.at(address, into.len(), false)?;
        // SAFETY: the range is mapped, and is not `into`, as no reference to it is ever made. A
        // peer that races with the copy gets mixed bytes, which are checked only afterwards.
        unsafe { ptr::copy_nonoverlapping(from, into.as_mut_ptr(), into.len()) };
        Ok(())
    }

    #[inline]
    fn write(&self, address: u64, data: &[u8]) -> Result<(), Unmapped> {
        let to = self.at(address, data.len(), true)?;
        // SAFETY: as for `read`, and the mapping is writable.
        unsafe { ptr::copy_nonoverlapping(data.as_ptr(), to, data.len()) };
        Ok(())
    }

    #[inline]
    fn load(&self, address: u64) -> Result<u32, Unmapped> {
        Ok(self.word(address, false)?.load(Ordering::Acquire))
    }

    #[inline]
    fn store(&self, address: u64, value: u32) -> Result<(), Unmapped> {
        self.word(address, true).map(|word| word.store(value, Ordering::Release))
    }

    fn interrupt(&mut self, _: u16) {}
}
