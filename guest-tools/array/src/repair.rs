//! Puts pages right from the rest of their rows: in a rebuild, in a resync, and where a member has
//! failed to read one.

use flashrig_drive::{Drive, Tag};
use flashrig_nvme::Status;

use crate::Array;
use crate::layout::{count, each};
use crate::parity::{self, Page};
use crate::rows::{Slot, Work};
use crate::superblock::Superblock;

/// The rows that are repaired at once while there are requests, and while there are none.
const BESIDE_REQUESTS: usize = 4;
const ALONE: usize = 64;

impl<D: Drive> Array<D> {
    pub(crate) fn is_repairing(&self) -> bool {
        self.record.repaired < self.layout.rows && !self.upkeep.is_stuck && !self.has_failed()
    }

    /// Starts the next rows of a rebuild or a resync.
    pub(crate) fn start_repairs(&mut self) {
        let first = self.record.repaired;
        let most = if self.has_requests() { BESIDE_REQUESTS } else { ALONE };
        let rows = (first..self.layout.rows).take(most.min(self.free.len()));
        self.upkeep.repairing = rows.take_while(|row| !self.clearing.contains(row)).count();
        let end = first + self.upkeep.repairing as u64;
        self.upkeep.reaching = Some(end);
        for row in first..end {
            self.begin(Slot::new(Work::Repair, None, row, self.layout.rotation(row), 0));
        }
    }

    /// Frees a slot whose commands have all ended. If it has met pages that cannot be read, and has
    /// not written them, it goes on to write them back, so that the row has its redundancy again.
    pub(crate) fn vacate(&mut self, id: Tag) {
        let Slot { row, rotation, reads, written, .. } = *self.slot(id);
        self.free.push(id);
        let damaged = reads.damaged & !written;
        if damaged != 0 && !self.clearing.contains(&row) {
            self.upkeep.writing_back += 1;
            self.begin(Slot::new(Work::WriteBack, None, row, rotation, damaged));
        }
    }

    /// Writes only what is wrong, so that a drive's zeros stay free of memory and of wear.
    pub(crate) fn repair(&mut self, id: Tag) {
        // A repair deals with all of its row, so no write-back follows it.
        self.slot(id).reads.damaged = 0;
        let (have, data) = (self.slot(id).reads.have, self.layout.data());
        let unknown = self.unreliable_roles(id) | self.layout.all() & !have;
        if count(unknown) > self.layout.parity {
            return self.end(id, Err(Status::UNRECOVERED_READ_ERROR));
        }
        let (pages, mut old) = (self.pages_of(id), [Page::ZERO; 2]);
        each(unknown).zip(&mut old).for_each(|(role, old)| *old = pages[role]);
        parity::recover(pages, data, unknown);
        let is_right = |&(role, old): &(usize, &Page)| have & 1 << role != 0 && pages[role] == *old;
        let right =
            each(unknown).zip(&old).filter(is_right).fold(0, |set, (role, _)| set | 1 << role);
        let wrong = unknown & !right & self.present_roles(id);
        self.counters.repaired_pages += count(wrong) as u64;
        self.finish_with(id, wrong);
    }

    pub(crate) fn repair_ended(&mut self, has_succeeded: bool) {
        if !has_succeeded && self.upkeep.reaching.take().is_some() {
            log::error!("the array cannot be repaired: too little of a row can be read");
            self.upkeep.is_stuck = true;
        }
        self.upkeep.repairing -= 1;
        if let Some(end) = self.upkeep.reaching.filter(|_| self.upkeep.repairing == 0) {
            self.record.repaired = end;
            if end == self.layout.rows {
                self.record.set(Superblock::UNSYNCED, false);
                (self.record.stale, self.upkeep.must_record) = (0, true);
            }
        }
    }
}
