//! The pages that the host has written and the NAND does not hold yet.
//!
//! Every write gets its own entry and is programmed: the cache hides latency, and absorbs no
//! overwrites. Two entries for one page may reach their dies in either order.

use std::collections::VecDeque;
use std::collections::hash_map::Entry::Occupied;

use rustc_hash::FxHashMap;

use crate::engine::Tag;
use crate::journal::Journal;
use crate::store::Handle;
use crate::units::LogicalPage;

/// Entries are numbered in the order in which they came.
pub(crate) type EntryId = u64;

/// How far the newest entry may run ahead of the oldest, in multiples of the cache's size.
const SPAN: usize = 64;

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub(crate) page: LogicalPage,
    pub(crate) data: Handle,
    /// The bytes of the page that the host wrote.
    pub(crate) host_bytes: u16,
    /// The write that waits for this entry to be programmed.
    pub(crate) waiter: Option<Tag>,
    /// Its place in the journal, if the cache is protected.
    pub(crate) record: Option<u32>,
    /// Transfers that must end before it can be programmed.
    awaited: u8,
    /// Newer data is on the NAND, or the page was trimmed, so this must not be mapped.
    pub(crate) outdated: bool,
    programmed: bool,
    /// The entry for the same page that was newest when this one came.
    older: Option<EntryId>,
}

pub(crate) struct Cache {
    slots: usize,
    /// From the oldest entry that is not programmed to the newest.
    entries: VecDeque<Entry>,
    oldest: EntryId,
    occupied: usize,
    newest: FxHashMap<LogicalPage, EntryId>,
    /// Entries that can go to a die.
    ready: VecDeque<EntryId>,
    /// Entries that cannot yet.
    filling: usize,
    /// Somebody waits for an entry before this one.
    hurry_before: EntryId,
    /// How many such entries no die has taken.
    hurried: usize,
    /// So many entries stay until somebody waits for them.
    retained: usize,
}

impl Cache {
    pub(crate) fn new(slots: usize, retained: usize) -> Self {
        Self {
            slots,
            entries: VecDeque::new(),
            oldest: 0,
            occupied: 0,
            newest: FxHashMap::default(),
            ready: VecDeque::new(),
            filling: 0,
            hurry_before: 0,
            hurried: 0,
            retained,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.occupied
    }

    pub(crate) fn is_full(&self) -> bool {
        self.occupied == self.slots || self.entries.len() == self.slots * SPAN
    }

    /// The number that the next entry will have.
    pub(crate) fn next_id(&self) -> EntryId {
        self.oldest + self.entries.len() as u64
    }

    pub(crate) fn is_programmed_before(&self, id: EntryId) -> bool {
        self.oldest >= id
    }

    /// The page's newest bytes, if they are here.
    #[inline]
    pub(crate) fn get(&self, page: LogicalPage) -> Option<Handle> {
        self.newest.get(&page).map(|id| self.entries[(id - self.oldest) as usize].data)
    }

    /// Adds an entry, which is ready once [`Self::transferred`] has been called `awaited` times.
    pub(crate) fn insert(
        &mut self,
        page: LogicalPage,
        data: Handle,
        host_bytes: u16,
        waiter: Option<Tag>,
        record: Option<u32>,
        awaited: u8,
    ) -> EntryId {
        let id = self.next_id();
        let older = self.newest.insert(page, id);
        let (outdated, programmed) = (false, false);
        let entry =
            Entry { page, data, host_bytes, waiter, record, awaited, outdated, programmed, older };
        self.entries.push_back(entry);
        self.occupied += 1;
        self.filling += 1;
        if waiter.is_some() {
            self.hurry();
        }
        id
    }

    pub(crate) fn transferred(&mut self, id: EntryId) {
        let entry = &mut self.entries[(id - self.oldest) as usize];
        entry.awaited -= 1;
        if entry.awaited == 0 {
            self.filling -= 1;
            self.ready.push_back(id);
        }
    }

    /// Has every present entry programmed, even if that takes padding.
    pub(crate) fn hurry(&mut self) {
        self.hurry_before = self.next_id();
        self.hurried = self.ready.len() + self.filling;
    }

    /// Whether to program a unit now. Less than a whole one goes only if somebody waits for it and
    /// nothing is on its way to fill it up.
    pub(crate) fn has_unit(&self, unit: usize) -> bool {
        let ready = self.ready.len();
        match self.hurried {
            0 => ready >= unit + self.retained || ready >= unit && self.is_full(),
            _ => ready >= unit || ready > 0 && self.filling == 0,
        }
    }

    /// Takes the next entry that can go to a die, and tells its page.
    #[inline]
    pub(crate) fn take_ready(&mut self) -> Option<(EntryId, LogicalPage)> {
        let id = self.ready.pop_front()?;
        self.hurried -= usize::from(id < self.hurry_before);
        Some((id, self.entries[(id - self.oldest) as usize].page))
    }

    /// The page of the entry that is so many places behind that one.
    #[inline]
    pub(crate) fn ready_page(&self, behind: usize) -> Option<LogicalPage> {
        self.ready.get(behind).map(|id| self.entries[(id - self.oldest) as usize].page)
    }

    /// Removes an entry that has been programmed. Its own record stays until it is mapped.
    pub(crate) fn remove(&mut self, id: EntryId, journal: &mut Journal) -> Entry {
        let entry = &mut self.entries[(id - self.oldest) as usize];
        entry.programmed = true;
        let entry = *entry;
        self.occupied -= 1;
        self.outdate(entry.older, journal);
        if let Occupied(newest) = self.newest.entry(entry.page)
            && *newest.get() == id
        {
            newest.remove();
        }
        while self.entries.front().is_some_and(|entry| entry.programmed) {
            self.entries.pop_front();
            self.oldest += 1;
        }
        entry
    }

    /// Outdates the page's entries. Returns the newest one's record, which must outlast the page's
    /// place on the NAND, or a crash in between would bring older data back.
    pub(crate) fn trim(&mut self, page: LogicalPage, journal: &mut Journal) -> Option<u32> {
        let id = self.newest.remove(&page)?;
        let entry = &mut self.entries[(id - self.oldest) as usize];
        entry.outdated = true;
        let (older, record) = (entry.older, entry.record.take());
        self.outdate(older, journal);
        record
    }

    fn outdate(&mut self, mut next: Option<EntryId>, journal: &mut Journal) {
        while let Some(index) = next.and_then(|id| id.checked_sub(self.oldest)) {
            let entry = &mut self.entries[index as usize];
            // Either of these has had its turn at the older ones.
            if entry.outdated || entry.programmed {
                return;
            }
            entry.outdated = true;
            if let Some(record) = entry.record.take() {
                journal.remove(record);
            }
            next = entry.older;
        }
    }
}
