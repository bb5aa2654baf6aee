//! What the NAND itself holds. Everything else in the FTL can be derived from it.

use std::sync::atomic::{Ordering, compiler_fence};

use zerocopy::{FromBytes, IntoBytes};

use crate::config::Layout;
use crate::folder::Area;
use crate::memory::{Budget, LazyArray, OutOfMemory, prefetch};
use crate::store::Handle;
use crate::units::{LogicalPage, PhysicalPage};

const ERASED: u32 = 0;
const OBSOLETE: u32 = u32::MAX;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct History {
    erase_count: u64,
    /// The drive's age when the block last filled.
    sealed_at: u64,
}

/// A process may be killed between any two stores, so their order matters.
pub(super) struct Media {
    /// Each page's out-of-band data: its logical page plus one, [`ERASED`] or [`OBSOLETE`].
    owners: LazyArray<u32>,
    /// Absent on a drive that keeps no data.
    data: Option<LazyArray<Handle>>,
    blocks: LazyArray<History>,
    block_pages: usize,
}

impl Media {
    pub(super) fn new(
        layout: &Layout,
        keep_data: bool,
        budget: &Budget,
    ) -> Result<Self, OutOfMemory> {
        let pages = layout.raw_pages() as usize;
        Ok(Self {
            owners: LazyArray::backed(Area::Owners, 0, pages, budget)?,
            data: keep_data
                .then(|| LazyArray::backed(Area::Handles, 0, pages, budget))
                .transpose()?,
            blocks: LazyArray::backed(
                Area::Blocks,
                0,
                (layout.dies * layout.blocks) as usize,
                budget,
            )?,
            block_pages: layout.block_pages as usize,
        })
    }

    fn bytes_per_block(&self) -> [(Area, u64); 3] {
        let words = 4 * self.block_pages as u64;
        [(Area::Owners, words), (Area::Handles, words), (Area::Blocks, size_of::<History>() as u64)]
    }

    /// Makes the first `blocks` safe to touch.
    pub(super) fn back(&self, blocks: u32, budget: &Budget) -> Result<(), OutOfMemory> {
        let mut areas = self.bytes_per_block().into_iter();
        areas.try_for_each(|(area, bytes)| budget.back(area, bytes * u64::from(blocks)))
    }

    /// How many blocks the drive's folder holds.
    pub(super) fn stored_blocks(&self, budget: &Budget) -> u32 {
        let blocks =
            self.bytes_per_block().map(|(area, bytes)| budget.stored(area).unwrap_or(0) / bytes);
        blocks.into_iter().fold(self.blocks.len() as u64, u64::min) as u32
    }

    /// Whether the folder has a programmed page past the first `blocks`.
    pub(super) fn has_pages_past(&self, blocks: u32, budget: &Budget) -> bool {
        let stored = budget.stored(Area::Owners).unwrap_or(0) as usize / size_of::<u32>();
        let mut past = self.owners.iter().take(stored).skip(blocks as usize * self.block_pages);
        past.any(|&owner| owner != ERASED)
    }

    pub(super) fn is_erased(&self, place: PhysicalPage) -> bool {
        self.owners[place.0 as usize] == ERASED
    }

    /// Whether a block has ever been programmed.
    pub(super) fn is_used(&self, block: u32) -> bool {
        let owners = &self.owners[block as usize * self.block_pages..][..self.block_pages];
        self.erase_count(block) > 0 || owners.iter().any(|&owner| owner != ERASED)
    }

    /// The logical page whose current data this page holds.
    #[inline]
    pub(super) fn owner(&self, place: PhysicalPage) -> Option<LogicalPage> {
        match self.owners[place.0 as usize] {
            ERASED | OBSOLETE => None,
            owner => Some(LogicalPage(owner - 1)),
        }
    }

    #[inline]
    pub(super) fn data(&self, place: PhysicalPage) -> Handle {
        self.data.as_ref().map_or(Handle::ZEROS, |data| data[place.0 as usize])
    }

    #[inline]
    pub(super) fn prefetch_owner(&self, place: PhysicalPage) {
        prefetch(&self.owners[place.0 as usize]);
    }

    #[inline]
    pub(super) fn prefetch_handle(&self, place: PhysicalPage) {
        if let Some(data) = &self.data {
            prefetch(&data[place.0 as usize]);
        }
    }

    /// For one who goes through a block in order: the next lines of both arrays.
    #[inline(always)]
    pub(super) fn prefetch_after(&self, place: PhysicalPage) {
        let ahead = place.0 as usize + 32;
        self.owners.get(ahead).into_iter().for_each(prefetch);
        self.data.iter().filter_map(|data| data.get(ahead)).for_each(prefetch);
    }

    /// Programs an erased page, with garbage if there is no `content`.
    pub(super) fn program(&mut self, place: PhysicalPage, content: Option<(LogicalPage, Handle)>) {
        let index = place.0 as usize;
        if let (Some(data), Some((_, handle))) = (&mut self.data, content) {
            data[index] = handle;
        }
        compiler_fence(Ordering::SeqCst);
        let owner = content.map_or(OBSOLETE, |(page, _)| page.0 + 1);
        let before = std::mem::replace(&mut self.owners[index], owner);
        assert_eq!(before, ERASED, "{place:?} was programmed twice");
    }

    /// Marks a page as garbage, and takes its bytes.
    pub(super) fn retire(&mut self, place: PhysicalPage) -> Handle {
        let index = place.0 as usize;
        compiler_fence(Ordering::SeqCst);
        self.owners[index] = OBSOLETE;
        compiler_fence(Ordering::SeqCst);
        let take = |data: &mut LazyArray<_>| std::mem::replace(&mut data[index], Handle::ZEROS);
        self.data.as_mut().map_or(Handle::ZEROS, take)
    }

    /// Erases a block, and returns how often that has been done.
    pub(super) fn erase(&mut self, block: u32) -> u32 {
        // From the start, so that a block that is half erased does not look half written.
        for owner in &mut self.owners[block as usize * self.block_pages..][..self.block_pages] {
            *owner = ERASED;
            compiler_fence(Ordering::SeqCst);
        }
        self.blocks[block as usize].erase_count = u64::from(self.erase_count(block)) + 1;
        self.erase_count(block)
    }

    pub(super) fn erase_count(&self, block: u32) -> u32 {
        self.blocks[block as usize].erase_count as u32
    }

    pub(super) fn sealed_at(&self, block: u32) -> u64 {
        // Whatever a folder holds, the drive's age must have room to grow.
        self.blocks[block as usize].sealed_at.min(1 << 62)
    }

    pub(super) fn set_sealed_at(&mut self, block: u32, age: u64) {
        self.blocks[block as usize].sealed_at = age;
    }
}
