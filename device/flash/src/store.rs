//! The DRAM that holds the bytes of pages. A flash page holds a handle to them, so garbage
//! collection moves four bytes and not four thousand.

use zerocopy::{FromBytes, IntoBytes};

use crate::folder::Area;
use crate::memory::{Budget, LazyArray, OutOfMemory, prefetch};
use crate::units::PAGE;

pub(crate) type PageBytes = [u8; PAGE];

const SEGMENT_PAGES: usize = (64 << 20) / PAGE;
/// The pages by which a folder grows.
const GROWTH: u32 = 256;
/// So many are touched ahead of their first write, if there is time.
const READY: u32 = 256;
/// A page is prefetched in parts of this size. The CPU would stall on more misses at once, and
/// these it can wait for while it works on the model.
const PREFETCH_BYTES: usize = PAGE / 4;
static ZEROS: PageBytes = [0; PAGE];

/// Names one page's bytes. It has one owner: a cache entry or a valid flash page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(transparent)]
pub(crate) struct Handle(u32);

impl Handle {
    /// A page of zeros, which takes no memory.
    pub(crate) const ZEROS: Self = Self(0);

    pub(crate) fn number(self) -> u32 {
        self.0
    }

    #[inline]
    fn place(self) -> (usize, usize) {
        let index = self.0 as usize - 1;
        (index / SEGMENT_PAGES, index % SEGMENT_PAGES)
    }
}

pub(crate) struct Store {
    segments: Vec<LazyArray<PageBytes>>,
    /// Handles up to this one exist, and those up to `backed` could.
    last: u32,
    backed: u32,
    freed: Vec<Handle>,
    /// The last handle that has been touched ahead. None until the first [`Self::touch_ahead`].
    touched: Option<u32>,
    /// The page that is being prefetched, and how many of its bytes have been.
    coming: (Handle, usize),
}

impl Store {
    /// Has the pages of the drive's folder, all in use.
    pub(crate) fn new(budget: &Budget) -> Result<Self, OutOfMemory> {
        let last = (budget.stored(Area::Data).unwrap_or(0) / PAGE as u64) as u32;
        let (touched, coming) = (None, (Handle::ZEROS, PAGE));
        let mut store =
            Self { segments: Vec::new(), last, backed: last, freed: Vec::new(), touched, coming };
        store.map_segments(budget)?;
        Ok(store)
    }

    /// Has so many free pages ready, and touched.
    pub(crate) fn reserve(&mut self, pages: u64, budget: &mut Budget) -> Result<(), OutOfMemory> {
        budget.expect_reserve(pages * PAGE as u64)?;
        let taken = (0..pages).map(|_| self.allocate(budget)).collect::<Result<Vec<_>, _>>()?;
        for &handle in taken.iter().rev() {
            self.bytes_mut(handle)[0] = 1;
            self.free(handle);
        }
        Ok(())
    }

    pub(crate) fn len(&self) -> u32 {
        self.last
    }

    pub(crate) fn in_use(&self) -> u32 {
        self.last - self.freed.len() as u32
    }

    /// A page with any content.
    pub(crate) fn allocate(&mut self, budget: &mut Budget) -> Result<Handle, OutOfMemory> {
        if let Some(handle) = self.freed.pop() {
            return Ok(handle);
        }
        if self.last == self.backed {
            budget.back(Area::Data, u64::from(self.last + GROWTH) * PAGE as u64)?;
            self.backed += GROWTH;
            self.map_segments(budget).inspect_err(|_| self.backed = self.last)?;
        }
        budget.charge(PAGE as u64)?;
        self.last += 1;
        Ok(Handle(self.last))
    }

    /// Takes the page fault of a coming write, unless the drive has none or enough are ready.
    pub(crate) fn touch_ahead(&mut self) {
        let touched = self.touched.get_or_insert_with(|| {
            self.segments.iter().for_each(LazyArray::avoid_huge_pages);
            0
        });
        let next = self.last.max(*touched) + 1;
        let ready = next - self.last + self.freed.len() as u32;
        if ready <= READY && next as usize <= self.segments.len() * SEGMENT_PAGES {
            *touched = next;
            self.bytes_mut(Handle(next))[0] = 0;
        }
    }

    fn map_segments(&mut self, budget: &Budget) -> Result<(), OutOfMemory> {
        for first in
            (self.segments.len() * SEGMENT_PAGES..self.backed as usize).step_by(SEGMENT_PAGES)
        {
            let segment = LazyArray::backed(Area::Data, first, SEGMENT_PAGES, budget)?;
            if self.touched.is_some() {
                segment.avoid_huge_pages();
            }
            self.segments.push(segment);
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn free(&mut self, handle: Handle) {
        if handle != Handle::ZEROS {
            self.freed.push(handle);
        }
    }

    /// Frees every page but these.
    pub(crate) fn keep_only(&mut self, kept: impl Iterator<Item = Handle>) {
        let mut is_kept = vec![false; self.last as usize + 1];
        kept.for_each(|handle| is_kept[handle.0 as usize] = true);
        self.freed = (1..=self.last).rev().filter(|&n| !is_kept[n as usize]).map(Handle).collect();
    }

    /// Starts to bring a page into the CPU's cache, after what is left of the one before.
    pub(crate) fn start_prefetch(&mut self, handle: Handle) {
        while self.coming.1 < PAGE {
            self.prefetch_part();
        }
        self.coming = (handle, 0);
        self.prefetch_part();
    }

    #[inline(always)]
    pub(crate) fn continue_prefetch(&mut self) {
        if self.coming.1 < PAGE {
            self.prefetch_part();
        }
    }

    #[inline(never)]
    fn prefetch_part(&mut self) {
        let (handle, done) = self.coming;
        self.bytes(handle)[done..][..PREFETCH_BYTES].iter().step_by(64).for_each(prefetch);
        self.coming.1 += PREFETCH_BYTES;
    }

    #[inline]
    pub(crate) fn bytes(&self, handle: Handle) -> &PageBytes {
        if handle == Handle::ZEROS {
            return &ZEROS;
        }
        let (segment, page) = handle.place();
        &self.segments[segment][page]
    }

    #[inline]
    pub(crate) fn bytes_mut(&mut self, handle: Handle) -> &mut PageBytes {
        let (segment, page) = handle.place();
        &mut self.segments[segment][page]
    }
}
