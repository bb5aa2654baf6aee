//! What the NAND itself holds. Everything else in the FTL can be derived from it.

use crate::config::Layout;
use crate::memory::{Budget, LazyArray, OutOfMemory};
use crate::store::Handle;
use crate::units::{LogicalPage, PhysicalPage};

const ERASED: u32 = 0;
const OBSOLETE: u32 = u32::MAX;

pub(super) struct Media {
    /// Each page's out-of-band data: its logical page plus one, [`ERASED`] or [`OBSOLETE`].
    owners: LazyArray<u32>,
    /// Absent on a drive that keeps no data.
    data: Option<LazyArray<Handle>>,
    erase_counts: LazyArray<u32>,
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
            owners: LazyArray::new(pages, budget)?.with_huge_pages(),
            data: keep_data
                .then(|| LazyArray::new(pages, budget))
                .transpose()?
                .map(LazyArray::with_huge_pages),
            erase_counts: LazyArray::new((layout.dies * layout.blocks) as usize, budget)?,
            block_pages: layout.block_pages as usize,
        })
    }

    /// The logical page whose current data this page holds.
    pub(super) fn owner(&self, place: PhysicalPage) -> Option<LogicalPage> {
        match self.owners[place.0 as usize] {
            ERASED | OBSOLETE => None,
            owner => Some(LogicalPage(owner - 1)),
        }
    }

    pub(super) fn data(&self, place: PhysicalPage) -> Handle {
        self.data.as_ref().map_or(Handle::ZEROS, |data| data[place.0 as usize])
    }

    /// Programs an erased page, with garbage if there is no `content`.
    pub(super) fn program(&mut self, place: PhysicalPage, content: Option<(LogicalPage, Handle)>) {
        let index = place.0 as usize;
        if let (Some(data), Some((_, handle))) = (&mut self.data, content) {
            data[index] = handle;
        }
        let owner = content.map_or(OBSOLETE, |(page, _)| page.0 + 1);
        let before = std::mem::replace(&mut self.owners[index], owner);
        assert_eq!(before, ERASED, "{place:?} was programmed twice");
    }

    /// Marks a page as garbage, and takes its bytes.
    pub(super) fn retire(&mut self, place: PhysicalPage) -> Handle {
        let index = place.0 as usize;
        self.owners[index] = OBSOLETE;
        let take = |data: &mut LazyArray<_>| std::mem::replace(&mut data[index], Handle::ZEROS);
        self.data.as_mut().map_or(Handle::ZEROS, take)
    }

    /// Erases a block, and returns how often that has been done.
    pub(super) fn erase(&mut self, block: u32) -> u32 {
        self.owners[block as usize * self.block_pages..][..self.block_pages].fill(ERASED);
        self.erase_counts[block as usize] += 1;
        self.erase_counts[block as usize]
    }

    pub(super) fn erase_count(&self, block: u32) -> u32 {
        self.erase_counts[block as usize]
    }
}
