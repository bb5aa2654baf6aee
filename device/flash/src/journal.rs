//! What a protected cache holds, in a form that outlasts the firmware.

use std::sync::atomic::{Ordering, compiler_fence};

use zerocopy::{FromBytes, IntoBytes};

use crate::folder::Area;
use crate::memory::{Budget, LazyArray, OutOfMemory};
use crate::store::Handle;
use crate::units::LogicalPage;

#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
struct Record {
    order: u64,
    data: Handle,
    /// The logical page plus one, or 0 if the record is free.
    owner: u32,
}

pub(crate) struct Journal {
    records: LazyArray<Record>,
    free: Vec<u32>,
    /// Records from this one on have not been used since the journal was last empty.
    fresh: u32,
    order: u64,
}

impl Journal {
    /// Has room for `slots` records, and for as many as an earlier run had.
    pub(crate) fn new(slots: usize, budget: &Budget) -> Result<Self, OutOfMemory> {
        let stored = budget.stored(Area::Journal).unwrap_or(0) as usize / size_of::<Record>();
        let records = LazyArray::backed(Area::Journal, 0, slots.max(stored), budget)?;
        Ok(Self { records, free: Vec::new(), fresh: stored as u32, order: 0 })
    }

    pub(crate) fn bytes(&self) -> u64 {
        size_of_val(&*self.records) as u64
    }

    pub(crate) fn add(&mut self, page: LogicalPage, data: Handle) -> u32 {
        let index = self.free.pop().unwrap_or(self.fresh);
        self.fresh = self.fresh.max(index + 1);
        self.order += 1;
        let record = &mut self.records[index as usize];
        (record.order, record.data) = (self.order, data);
        compiler_fence(Ordering::SeqCst);
        record.owner = page.0 + 1;
        index
    }

    pub(crate) fn remove(&mut self, index: u32) {
        compiler_fence(Ordering::SeqCst);
        self.records[index as usize].owner = 0;
        compiler_fence(Ordering::SeqCst);
        self.free.push(index);
    }

    /// The records in use, oldest first.
    pub(crate) fn contents(&self) -> Vec<(u32, LogicalPage, Handle)> {
        let mut used: Vec<_> =
            (0..self.fresh).zip(&*self.records).filter(|r| r.1.owner != 0).collect();
        used.sort_by_key(|(_, record)| record.order);
        used.iter().map(|&(index, r)| (index, LogicalPage(r.owner - 1), r.data)).collect()
    }

    /// Starts anew, once every record has been removed.
    pub(crate) fn restart(&mut self) {
        (self.free, self.fresh) = (Vec::new(), 0);
    }
}
