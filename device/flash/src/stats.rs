//! What the flash has done.

use std::ops::AddAssign;

use crate::units::{Nanos, PAGE};

/// Where the time of reads went. Of a read on several dies, the part that ended last counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReadTime {
    /// From arrival to completion.
    pub total: Nanos,
    /// The firmware's own work and delay.
    pub firmware: Nanos,
    /// Waiting for a die while it collected.
    pub gc_wait: Nanos,
    /// Sensing.
    pub media: Nanos,
    /// Moving over the channel and the link.
    pub transfer: Nanos,
}

impl ReadTime {
    /// The rest: waiting for other work at the firmware, a die, a channel or the link.
    pub fn queueing(&self) -> Nanos {
        let known = self.firmware + self.gc_wait + self.media + self.transfer;
        self.total.max(known) - known
    }
}

impl AddAssign for ReadTime {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.total += other.total;
        self.firmware += other.firmware;
        self.gc_wait += other.gc_wait;
        self.media += other.media;
        self.transfer += other.transfer;
    }
}

/// Counters since the start, or since preconditioning ended. Pages are 4 KiB, and a write counts
/// when it is programmed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that found none of their pages written, and so never reached the NAND.
    pub unmapped_reads: u64,
    /// Bytes that the host wrote.
    pub host_bytes_written: u64,
    /// Pages programmed to hold them.
    pub host_pages_written: u64,
    /// Pages that garbage collection copied.
    pub gc_pages_moved: u64,
    /// Pages programmed only to fill up a program unit.
    pub padding_pages: u64,
    /// Blocks erased.
    pub blocks_erased: u64,
    /// Those of them that were collected to level wear.
    pub blocks_levelled: u64,
    /// Times that a program or an erase made way for reads.
    pub suspensions: u64,
    /// Collections that ran when they were not [permitted](crate::Permit) to, as space ran out.
    pub broken_contracts: u64,
    /// Pages that hold current data. A level, which preconditioning does not reset.
    pub valid_pages: u64,
    /// Pages that are programmed and not yet erased. Also a level.
    pub used_pages: u64,
}

impl Stats {
    pub(crate) fn with_levels_of(self, other: &Self) -> Self {
        Self { valid_pages: other.valid_pages, used_pages: other.used_pages, ..self }
    }

    /// What has been counted since `before`, with the present levels.
    pub(crate) fn since(self, before: &Self) -> Self {
        Self {
            unmapped_reads: self.unmapped_reads - before.unmapped_reads,
            host_bytes_written: self.host_bytes_written - before.host_bytes_written,
            host_pages_written: self.host_pages_written - before.host_pages_written,
            gc_pages_moved: self.gc_pages_moved - before.gc_pages_moved,
            padding_pages: self.padding_pages - before.padding_pages,
            blocks_erased: self.blocks_erased - before.blocks_erased,
            blocks_levelled: self.blocks_levelled - before.blocks_levelled,
            suspensions: self.suspensions - before.suspensions,
            broken_contracts: self.broken_contracts - before.broken_contracts,
            valid_pages: self.valid_pages,
            used_pages: self.used_pages,
        }
    }

    /// Bytes programmed for each byte that the host wrote; 1 before the first.
    pub fn write_amplification(&self) -> f64 {
        if self.host_bytes_written == 0 {
            return 1.0;
        }
        let pages = self.host_pages_written + self.gc_pages_moved + self.padding_pages;
        pages as f64 * PAGE as f64 / self.host_bytes_written as f64
    }

    /// The share of current data in the flash that is in use. Write amplification follows this,
    /// which is above the nominal figure because some blocks are always free or open.
    pub fn utilisation(&self) -> f64 {
        self.valid_pages as f64 / self.used_pages.max(1) as f64
    }
}
