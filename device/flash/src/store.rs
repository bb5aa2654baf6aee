//! The DRAM that holds the bytes of pages. A flash page holds a handle to them, so garbage
//! collection moves four bytes and not four thousand.

use zerocopy::{FromBytes, IntoBytes};

use crate::memory::{Budget, LazyArray, OutOfMemory};
use crate::units::PAGE;

pub(crate) type PageBytes = [u8; PAGE];

const SEGMENT_PAGES: usize = (64 << 20) / PAGE;
static ZEROS: PageBytes = [0; PAGE];

/// Names one page's bytes. It has one owner: a cache entry or a valid flash page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(transparent)]
pub(crate) struct Handle(u32);

impl Handle {
    /// A page of zeros, which takes no memory.
    pub(crate) const ZEROS: Self = Self(0);

    fn place(self) -> (usize, usize) {
        let index = self.0 as usize - 1;
        (index / SEGMENT_PAGES, index % SEGMENT_PAGES)
    }
}

pub(crate) struct Store {
    segments: Vec<LazyArray<PageBytes>>,
    /// Handles up to this one have been given out at some time.
    last: u32,
    /// The head of the list of freed pages, each of which starts with the next one's handle.
    freed: Handle,
}

impl Store {
    pub(crate) fn new() -> Self {
        Self { segments: Vec::new(), last: 0, freed: Handle::ZEROS }
    }

    /// A page with any content.
    pub(crate) fn allocate(&mut self, budget: &mut Budget) -> Result<Handle, OutOfMemory> {
        let handle = self.freed;
        if handle != Handle::ZEROS {
            let next = self.bytes(handle).first_chunk().expect("a page is longer than a handle");
            self.freed = Handle(u32::from_ne_bytes(*next));
            return Ok(handle);
        }
        if self.last as usize == self.segments.len() * SEGMENT_PAGES {
            self.segments.push(LazyArray::new(SEGMENT_PAGES, budget)?.with_huge_pages());
        }
        budget.charge(PAGE as u64)?;
        self.last += 1;
        Ok(Handle(self.last))
    }

    pub(crate) fn free(&mut self, handle: Handle) {
        if handle != Handle::ZEROS {
            let next = std::mem::replace(&mut self.freed, handle);
            self.bytes_mut(handle)[..4].copy_from_slice(&next.0.to_ne_bytes());
        }
    }

    pub(crate) fn bytes(&self, handle: Handle) -> &PageBytes {
        if handle == Handle::ZEROS {
            return &ZEROS;
        }
        let (segment, page) = handle.place();
        &self.segments[segment][page]
    }

    pub(crate) fn bytes_mut(&mut self, handle: Handle) -> &mut PageBytes {
        let (segment, page) = handle.place();
        &mut self.segments[segment][page]
    }
}
