//! Host memory: arrays that cost nothing until touched, and a check before taking more.
//!
//! Linux grants memory that it does not have and kills the process that touches it. Asking first
//! turns that into an error.

#![allow(unsafe_code, reason = "views a mapping as a slice without a check on each access")]

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::{fmt, io};

use memmap2::{Advice, MmapMut, MmapOptions};
use zerocopy::{FromBytes, IntoBytes};

use crate::folder::{Area, Folder};
use crate::host_memory;
use crate::units::Bytes;

/// The host is asked once for this much.
const GRANT: u64 = 16 << 20;

/// The host cannot hold more of the drive, in its memory or in the drive's folder.
#[derive(Clone, Copy, Debug)]
pub struct OutOfMemory {
    held: u64,
    wanted: u64,
    /// The error number, if it is the folder that cannot grow.
    on_disk: Option<i32>,
    /// Whether `memory.limit` is in the way, and whether it is `memory.reserve` that asks.
    is_limited: bool,
    is_reserve: bool,
}

impl fmt::Display for OutOfMemory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (held, wanted) = (Bytes(self.held), Bytes(self.wanted));
        let mend = match (self.is_limited, self.is_reserve) {
            (true, true) => "keep memory.reserve below memory.limit",
            (true, false) => "that is all that memory.limit allows, so raise it or write less",
            (false, true) => "lower memory.reserve, or free some memory",
            (false, false) => "use a smaller --capacity, write less of it, or free some memory",
        };
        match self.on_disk.map(io::Error::from_raw_os_error) {
            Some(cause) => write!(
                f,
                "the --state folder cannot grow by {wanted}: {cause}; free some space on its disk"
            ),
            None => write!(
                f,
                "the host is out of memory: the drive holds {held} and cannot get {wanted} more; \
                 {mend}"
            ),
        }
    }
}

impl std::error::Error for OutOfMemory {}

/// Counts the memory that one drive has taken, and knows the folder that backs it.
pub(crate) struct Budget {
    limit: u64,
    held: u64,
    granted: u64,
    folder: Option<Arc<Folder>>,
}

impl Budget {
    pub(crate) fn new(limit: Option<u64>, folder: Option<Arc<Folder>>) -> Self {
        Self { limit: limit.unwrap_or(u64::MAX), held: 0, granted: 0, folder }
    }

    pub(crate) fn is_memory_alone(&self) -> bool {
        self.folder.is_none()
    }

    /// The bytes of an area on disk, if the drive has a folder.
    pub(crate) fn stored(&self, area: Area) -> Option<u64> {
        self.folder.as_ref().map(|folder| folder.len(area))
    }

    /// Makes the first `bytes` of an area safe to touch.
    pub(crate) fn back(&self, area: Area, bytes: u64) -> Result<(), OutOfMemory> {
        let Some(folder) = &self.folder else { return Ok(()) };
        folder.grow(area, bytes).map_err(|cause| OutOfMemory {
            on_disk: Some(cause.raw_os_error().unwrap_or_default()),
            ..self.refusal(bytes.saturating_sub(folder.len(area)))
        })
    }

    pub(crate) fn refund(&mut self, bytes: u64) {
        self.held -= bytes;
    }

    /// Accounts for `bytes` that are about to be touched.
    #[inline]
    pub(crate) fn charge(&mut self, bytes: u64) -> Result<(), OutOfMemory> {
        if self.held + bytes > self.granted {
            self.expect(bytes)?;
        }
        self.held += bytes;
        Ok(())
    }

    /// Checks that `bytes` more can be had.
    #[cold]
    pub(crate) fn expect(&mut self, bytes: u64) -> Result<(), OutOfMemory> {
        let room = host_memory::room(bytes.max(GRANT)).min(self.limit - self.held);
        if bytes > room {
            let is_limited = bytes > self.limit - self.held;
            return Err(OutOfMemory { is_limited, ..self.refusal(bytes) });
        }
        self.granted = self.held + bytes.max(GRANT).min(room);
        Ok(())
    }

    /// The same for `memory.reserve`.
    pub(crate) fn expect_reserve(&mut self, bytes: u64) -> Result<(), OutOfMemory> {
        self.expect(bytes).map_err(|refusal| OutOfMemory { is_reserve: true, ..refusal })
    }

    pub(crate) fn refusal(&self, wanted: u64) -> OutOfMemory {
        OutOfMemory { held: self.held, wanted, on_disk: None, is_limited: false, is_reserve: false }
    }
}

/// Starts to bring a value into the CPU's cache.
#[inline]
pub(crate) fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has the instruction, which has no effect but on time.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast());
    }
}

/// A zeroed array whose memory is taken page by page, as it is first written.
pub(crate) struct LazyArray<T> {
    map: MmapMut,
    element: PhantomData<T>,
}

impl<T: FromBytes + IntoBytes> LazyArray<T> {
    pub(crate) fn new(len: usize, budget: &Budget) -> Result<Self, OutOfMemory> {
        const { assert!(align_of::<T>() <= 4096) };
        let bytes = len * size_of::<T>();
        let map = MmapOptions::new().len(bytes).no_reserve_swap().map_anon();
        let map = map.map_err(|_| budget.refusal(bytes as u64))?;
        Ok(Self { map, element: PhantomData })
    }

    /// Elements `first..first + len` of an area of the drive's folder, if it has one. Only what
    /// [`Budget::back`] has covered may be touched.
    pub(crate) fn backed(
        area: Area,
        first: usize,
        len: usize,
        budget: &Budget,
    ) -> Result<Self, OutOfMemory> {
        let Some(folder) = budget.folder.as_ref().filter(|_| len > 0) else {
            // A huge page would be most of what the blocks' histories ever take.
            let array = Self::new(len, budget)?;
            return Ok(if matches!(area, Area::Blocks) { array } else { array.with_huge_pages() });
        };
        let (offset, bytes) = ((first * size_of::<T>()) as u64, len * size_of::<T>());
        // SAFETY: the folder is locked, so this is the only user of the file.
        let map =
            unsafe { MmapOptions::new().offset(offset).len(bytes).map_mut(folder.file(area)) };
        let map = map.map_err(|_| budget.refusal(bytes as u64))?;
        // Reading ahead would make each fault dirty a large folio.
        let _ = map.advise(Advice::Random);
        Ok(Self { map, element: PhantomData })
    }

    /// Asks for huge pages, which make random access cheaper and first touches dearer.
    pub(crate) fn with_huge_pages(self) -> Self {
        // A kernel without them works all the same.
        let _ = self.map.advise(Advice::HugePage);
        self
    }

    /// Takes that back for what has not been touched.
    pub(crate) fn avoid_huge_pages(&self) {
        let _ = self.map.advise(Advice::NoHugePage);
    }
}

impl<T: FromBytes + IntoBytes> Deref for LazyArray<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        let len = self.map.len() / size_of::<T>();
        // SAFETY: the mapping is ours alone and page-aligned, and any bytes are a valid `T`.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), len) }
    }
}

impl<T: FromBytes + IntoBytes> DerefMut for LazyArray<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        let len = self.map.len() / size_of::<T>();
        // SAFETY: as above, and `T` has no padding that a write could leave undefined.
        unsafe { std::slice::from_raw_parts_mut(self.map.as_mut_ptr().cast(), len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn more_than_the_machine_has_is_refused_without_a_limit() {
        let mut budget = Budget::new(None, None);
        budget.charge(1 << 20).unwrap();
        let message = budget.charge(1 << 50).unwrap_err().to_string();
        assert!(message.contains("holds 1 MiB and cannot get 1 PiB more"), "{message}");
    }
}
