//! A member's redo journal: every change to the member, from before it is sent until it is known
//! to be durable. So the drive and its journal together always hold what the member should,
//! whatever a power cut takes from the drive's cache.

mod region;

use std::ops::Range;

use flashrig_drive::Pmr;
use rustc_hash::FxHashMap;

use self::region::Region;
pub(crate) use self::region::{Change, Contents};
use crate::parity::Page;
use crate::superblock::Superblock;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Its write is under way.
    Sent,
    /// Its write is under way, and may have completed just before a power cut.
    SentBeforeCut,
    /// Its write has completed, and waits in the drive's cache for a flush.
    Cached,
    /// The drive may not have it.
    Lost,
    /// It is being written again, with FUA.
    Replaying,
}

#[derive(Clone, Copy)]
struct Entry {
    cell: u32,
    /// Zero for a page.
    zeroed_rows: u32,
    stage: Stage,
    /// The flushes that had been sent when it became cached. Only a later one covers it.
    flushes_before: u64,
}

pub(crate) struct Journal {
    region: Region,
    /// By row. A newer change to a row replaces the older one.
    entries: FxHashMap<u64, Entry>,
    /// The number of entries in each stage.
    counts: [u32; Stage::Replaying as usize + 1],
    /// The rows that have become lost. Some may have been written anew since.
    lost: Vec<u64>,
    free: Vec<u32>,
    /// By cell, the pages that the drive may lose, so that no read depends on the PMR.
    copies: Vec<Page>,
    /// Whether writes may stay in the drive's cache. Otherwise each has FUA.
    is_write_back: bool,
    flushes: u64,
}

impl Journal {
    /// Writes nothing, and has no room until it is formatted. An error says why there is none.
    pub(crate) fn open(
        pmr: Box<dyn Pmr>,
        force: bool,
        is_write_back: bool,
    ) -> Result<Self, String> {
        Ok(Self {
            region: Region::open(pmr, force)?,
            entries: FxHashMap::default(),
            counts: Default::default(),
            lost: Vec::new(),
            free: Vec::new(),
            copies: Vec::new(),
            is_write_back,
            flushes: 0,
        })
    }

    /// None unless the PMR holds a sound journal of this member of this array.
    pub(crate) fn load(&self, array: &Superblock, index: usize) -> Option<Contents> {
        self.region.load(array, index)
    }

    /// Takes up the loaded changes up to the transaction `committed` as lost, and drops the others.
    pub(crate) fn restore(&mut self, mut contents: Contents, committed: u64) {
        contents.cells.sort_by_key(|found| found.sequence);
        for found in &contents.cells {
            if found.sequence <= committed {
                self.insert(found.cell, found.row, found.change(), Stage::Lost);
            } else {
                self.region.free(found.cell);
            }
        }
    }

    pub(crate) fn format(&mut self, array: &Superblock, index: usize) {
        assert!(self.entries.is_empty(), "a journal is formatted only when it has been replayed");
        self.region.format(array, index);
        self.free = (0..self.region.cells()).rev().collect();
        self.entries.reserve(2 * self.free.len());
    }

    pub(crate) fn is_write_back(&self) -> bool {
        self.is_write_back
    }

    pub(crate) fn is_intact(&self) -> bool {
        self.region.is_intact()
    }

    fn count(&self, stage: Stage) -> u32 {
        self.counts[stage as usize]
    }

    fn stage(&self, row: u64) -> Option<Stage> {
        self.entries.get(&row).map(|entry| entry.stage)
    }

    /// Whether a change to these rows can be logged now. A replay must not overtake it.
    pub(crate) fn has_room_for(&self, mut rows: Range<u64>) -> bool {
        let is_replaying = |row| self.stage(row) == Some(Stage::Replaying);
        !self.free.is_empty() && (self.count(Stage::Replaying) == 0 || !rows.any(is_replaying))
    }

    /// Logs a change, which counts once any member has committed its transaction. Returns its cell.
    pub(crate) fn prepare(&mut self, sequence: u64, row: u64, change: Change) -> u32 {
        let cell = self.free.pop().expect("there is room");
        self.region.fill(cell, sequence, row, change);
        cell
    }

    /// Frees a cell, such as that of a transaction which will not be committed.
    pub(crate) fn release(&mut self, cell: u32) {
        self.region.free(cell);
        self.free.push(cell);
    }

    /// Records that all transactions up to this one are whole.
    pub(crate) fn commit(&mut self, sequence: u64) {
        self.region.commit(sequence);
    }

    /// The committed change in this cell is on its way to the drive.
    pub(crate) fn sent(&mut self, cell: u32, row: u64, change: Change) {
        self.insert(cell, row, change, Stage::Sent);
    }

    fn insert(&mut self, cell: u32, row: u64, change: Change, stage: Stage) {
        let zeroed_rows = match change {
            Change::Zeroes(rows) => rows,
            Change::Page(page) if self.is_write_back || stage == Stage::Lost => {
                self.copies.resize(self.copies.len().max(cell as usize + 1), Page::ZERO);
                self.copies[cell as usize] = *page;
                0
            }
            Change::Page(_) => 0,
        };
        (row..row + u64::from(zeroed_rows.max(1))).for_each(|row| self.retire(row));
        self.entries.insert(row, Entry { cell, zeroed_rows, stage, flushes_before: 0 });
        self.counts[stage as usize] += 1;
        self.lost.extend((stage == Stage::Lost).then_some(row));
    }

    fn retire(&mut self, row: u64) {
        if let Some(entry) = self.entries.remove(&row) {
            self.counts[entry.stage as usize] -= 1;
            self.release(entry.cell);
        }
    }

    fn move_to(&mut self, row: u64, stage: Stage) {
        let entry = self.entries.get_mut(&row).expect("the row has an entry");
        self.counts[entry.stage as usize] -= 1;
        self.counts[stage as usize] += 1;
        (entry.stage, entry.flushes_before) = (stage, self.flushes);
        self.lost.extend((stage == Stage::Lost).then_some(row));
    }

    fn rows_where(&self, matches: impl Fn(&Entry) -> bool) -> Vec<u64> {
        self.entries.iter().filter(|(_, entry)| matches(entry)).map(|(&row, _)| row).collect()
    }

    /// The write or the replay of a row has succeeded.
    pub(crate) fn written(&mut self, row: u64, had_fua: bool) {
        match self.stage(row) {
            _ if had_fua => self.retire(row),
            Some(Stage::SentBeforeCut) => self.move_to(row, Stage::Lost),
            _ => self.move_to(row, Stage::Cached),
        }
    }

    /// What a read of this row must give, if the drive could have lost it.
    pub(crate) fn unflushed_page(&self, row: u64) -> Option<&Page> {
        let entry = self.is_write_back.then(|| self.entries.get(&row))??;
        (entry.zeroed_rows == 0).then(|| &self.copies[entry.cell as usize])
    }

    pub(crate) fn is_cached(&self, row: u64) -> bool {
        self.stage(row) == Some(Stage::Cached)
    }

    pub(crate) fn has_cached(&self) -> bool {
        self.count(Stage::Cached) > 0
    }

    /// Whether it needs a flush of its own, to make room or to replay.
    pub(crate) fn wants_flush(&self) -> bool {
        let is_filling =
            self.free.is_empty() || self.count(Stage::Cached) > self.region.cells() / 2;
        self.count(Stage::Lost) > 0 || self.has_cached() && is_filling
    }

    /// Returns the number of a flush that is being sent.
    pub(crate) fn flush_sent(&mut self) -> u64 {
        self.flushes += 1;
        self.flushes
    }

    /// The flush with this number has succeeded, and the drive has been asked about power cuts.
    pub(crate) fn flushed(&mut self, number: u64) {
        let is_covered = |it: &Entry| it.stage == Stage::Cached && it.flushes_before < number;
        self.rows_where(is_covered).into_iter().for_each(|row| self.retire(row));
    }

    /// The drive may have lost its cache.
    pub(crate) fn power_was_cut(&mut self) {
        for (from, to) in [(Stage::Cached, Stage::Lost), (Stage::Sent, Stage::SentBeforeCut)] {
            let rows = self.rows_where(|entry| entry.stage == from);
            rows.into_iter().for_each(|row| self.move_to(row, to));
        }
    }

    /// The next lost change, which the caller writes again with FUA.
    pub(crate) fn start_replay(&mut self) -> Option<(u64, Change<'_>)> {
        let row = loop {
            let row = self.lost.pop()?;
            if self.stage(row) == Some(Stage::Lost) {
                break row;
            }
        };
        self.move_to(row, Stage::Replaying);
        Some(match self.entries[&row] {
            Entry { zeroed_rows: 0, cell, .. } => (row, Change::Page(&self.copies[cell as usize])),
            Entry { zeroed_rows, .. } => (row, Change::Zeroes(zeroed_rows)),
        })
    }

    /// Whether the drive may lack changes that have completed.
    pub(crate) fn is_recovering(&self) -> bool {
        self.count(Stage::Lost) + self.count(Stage::Replaying) > 0
    }
}
