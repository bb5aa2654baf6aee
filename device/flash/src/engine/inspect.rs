//! What the flash tells of itself.

use super::{Flash, Tag, page_of};
use crate::memory::OutOfMemory;
use crate::stats::{ReadTime, Stats};
use crate::units::Nanos;

/// Where a page's current data is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are the address of a page")]
pub enum Location {
    /// Nowhere: it was never written, or trimmed.
    Unmapped,
    /// In the write cache.
    Cached,
    /// On the NAND. `die` counts within its channel, and `page` in 4 KiB within its block.
    Nand { channel: u32, die: u32, block: u32, page: u32, erase_count: u32 },
}

/// One die at one moment.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DieStatus {
    /// Its channel.
    pub channel: u32,
    /// Its number on that channel.
    pub die: u32,
    /// Its erased blocks.
    pub free_blocks: u32,
    /// Whether it is collecting.
    pub is_collecting: bool,
    /// How long it has ever spent so.
    pub gc_time: Nanos,
}

impl Flash {
    /// What it has done since its counters were last reset.
    pub fn stats(&self) -> Stats {
        self.ftl.stats.since(&self.stats_at_reset)
    }

    /// What it has done in all. Whatever shapes the drive's behaviour must use these.
    pub fn total_stats(&self) -> Stats {
        self.ftl.stats
    }

    /// Why a write first failed for lack of memory, if one has.
    pub fn out_of_memory(&self) -> Option<OutOfMemory> {
        self.out_of_memory
    }

    /// The mean number of times that a block has ever been erased.
    pub fn mean_wear(&self) -> f64 {
        self.ftl.mean_wear()
    }

    /// The program units that it can take, spread over the dies, before one is forced to collect.
    pub fn headroom(&self) -> u64 {
        let least = (0..self.dies.len()).map(|die| self.ftl.headroom(die)).min();
        least.unwrap_or(0) * self.dies.len() as u64
    }

    /// Whether all of it is known to read as zeros, as a new or preconditioned drive does.
    pub fn is_blank(&self) -> bool {
        self.ftl.store.in_use() == 0
    }

    /// Where the byte at `offset` is; `None` past the capacity.
    pub fn locate(&self, offset: u64) -> Option<Location> {
        let page = (offset < self.config.capacity).then(|| page_of(offset))?;
        if self.cache.get(page).is_some() {
            return Some(Location::Cached);
        }
        let Some(place) = self.ftl.translate(page) else { return Some(Location::Unmapped) };
        let (layout, channels) = (self.ftl.layout, self.config.geometry.channels);
        let die = self.ftl.die_of(place) as u32;
        Some(Location::Nand {
            channel: die % channels,
            die: die / channels,
            block: place.0 / layout.block_pages / layout.dies,
            page: place.0 % layout.block_pages,
            erase_count: self.ftl.erase_count(place),
        })
    }

    /// Sets the counters to zero. The levels stay.
    pub fn reset_counters(&mut self) {
        self.stats_at_reset = self.ftl.stats;
    }

    /// Where the time went of the read that last completed with this tag.
    #[inline]
    pub fn read_time(&self, tag: Tag) -> ReadTime {
        self.slots[usize::from(tag)].read_time
    }

    /// Each erase count with the number of blocks that have it, in order. The blocks of a die's
    /// planes count as one.
    pub fn erase_counts(&self) -> Vec<(u32, u64)> {
        self.ftl.erase_counts()
    }

    /// The dies at `now`, up to which the flash has been advanced.
    pub fn dies(&self, now: Nanos) -> impl Iterator<Item = DieStatus> {
        let channels = self.config.geometry.channels;
        self.dies.iter().enumerate().map(move |(id, die)| DieStatus {
            channel: id as u32 % channels,
            die: id as u32 / channels,
            free_blocks: self.ftl.free_blocks(id),
            is_collecting: self.is_collecting(id),
            gc_time: die.gc_time(now.min(self.next_deadline())),
        })
    }
}
