//! The pages that the host has written and the NAND does not hold yet.
//!
//! An entry fills while its bytes are on their way, is then ready, and is taken by a die. A write
//! may merge into its page's newest entry until then, unless somebody waits for that entry. Two
//! entries for one page may reach their dies in either order.

use std::collections::VecDeque;
use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::engine::Tag;
use crate::journal::Journal;
use crate::store::{Handle, Store};
use crate::units::{LogicalPage, PAGE};

/// Entries are numbered in the order in which they came.
pub(crate) type EntryId = u64;

/// How far the newest entry may run ahead of the oldest, in multiples of the cache's size.
const SPAN: usize = 64;

/// An entry knows which parts of this size the host has written.
const SECTOR: usize = PAGE / u8::BITS as usize;
const ALL_SECTORS: u8 = u8::MAX;

fn sectors(first: usize, end: usize) -> u8 {
    ((1u32 << end) - (1 << first.min(end))) as u8
}

/// What one request writes to one page.
pub(crate) struct PageWrite {
    pub(crate) page: LogicalPage,
    /// The whole page after this write.
    pub(crate) data: Handle,
    /// The bytes of it that the host wrote.
    pub(crate) part: Range<usize>,
    /// Whether the others are on the NAND alone, so that a die must read them.
    pub(crate) lacks_rest: bool,
    pub(crate) waiter: Option<Tag>,
    pub(crate) record: Option<u32>,
}

/// Where a write went.
pub(crate) struct Placed {
    pub(crate) id: EntryId,
    /// Whether the entry waits for this write's call of [`Cache::transferred`].
    pub(crate) is_awaited: bool,
    /// Whether the entry is new and partial, and so held until [`Cache::release`].
    pub(crate) is_new_and_held: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The host may yet write the rest of the page.
    Held,
    Filling,
    Ready,
    Taken,
    Programmed,
}

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub(crate) page: LogicalPage,
    pub(crate) data: Handle,
    /// The bytes of all the writes that have merged here.
    pub(crate) host_bytes: u64,
    /// The write that waits for this entry to be programmed.
    pub(crate) waiter: Option<Tag>,
    /// Its place in the journal, if the cache is protected.
    pub(crate) record: Option<u32>,
    /// Transfers that must end before it can be programmed.
    awaited: u32,
    stage: Stage,
    /// One bit for each sector that the host has written.
    written: u8,
    /// Whether the other sectors are on the NAND alone.
    lacks_rest: bool,
    /// Newer data is on the NAND, or the page was trimmed, so this must not be mapped.
    pub(crate) outdated: bool,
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
    /// Entries that will be once their transfers end.
    filling: usize,
    /// Somebody waits for an entry before this one.
    hurry_before: EntryId,
    /// How many such entries no die has taken.
    hurried: usize,
    /// So many entries stay until somebody waits for them.
    retained: usize,
    merges: bool,
}

impl Cache {
    pub(crate) fn new(slots: usize, retained: usize, merges: bool) -> Self {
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
            merges,
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.occupied
    }

    pub(crate) fn slots(&self) -> usize {
        self.slots
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.occupied == self.slots || self.entries.len() == self.slots * SPAN
    }

    /// The number that the next entry will have.
    #[inline]
    pub(crate) fn next_id(&self) -> EntryId {
        self.oldest + self.entries.len() as u64
    }

    #[inline]
    pub(crate) fn is_programmed_before(&self, id: EntryId) -> bool {
        self.oldest >= id
    }

    /// The page's newest bytes, if they are here.
    #[inline]
    pub(crate) fn get(&self, page: LogicalPage) -> Option<Handle> {
        self.newest.get(&page).map(|id| self.entries[(id - self.oldest) as usize].data)
    }

    /// Whether those bytes of the page are here, so that reading them needs no die.
    pub(crate) fn has(&self, page: LogicalPage, part: Range<usize>) -> bool {
        self.newest.get(&page).is_some_and(|id| {
            let entry = &self.entries[(id - self.oldest) as usize];
            let wanted = sectors(part.start / SECTOR, part.end.div_ceil(SECTOR));
            !entry.lacks_rest || entry.written & wanted == wanted
        })
    }

    /// Merges a write into its page's newest entry, or adds an entry for it. There must be room.
    #[inline]
    pub(crate) fn write(
        &mut self,
        new: PageWrite,
        journal: &mut Journal,
        store: &mut Store,
    ) -> Placed {
        let (id, oldest) = (self.next_id(), self.oldest);
        let written = sectors(new.part.start.div_ceil(SECTOR), new.part.end / SECTOR);
        let older = match self.newest.entry(new.page) {
            Vacant(place) => {
                place.insert(id);
                None
            }
            Occupied(mut place) => {
                let newest = *place.get();
                let can_merge = match self.entries[(newest - oldest) as usize].stage {
                    Stage::Held | Stage::Filling => true,
                    // A die could take it before the bytes of a durable write have arrived.
                    Stage::Ready => new.waiter.is_none(),
                    Stage::Taken | Stage::Programmed => false,
                };
                if self.merges && can_merge && newest >= self.hurry_before {
                    return self.merge(newest, new, written, journal, store);
                }
                Some(place.insert(id))
            }
        };
        let PageWrite { page, data, part, lacks_rest, waiter, record } = new;
        let is_held = written != ALL_SECTORS;
        self.entries.push_back(Entry {
            page,
            data,
            host_bytes: part.len() as u64,
            waiter,
            record,
            awaited: 1,
            stage: if is_held { Stage::Held } else { Stage::Filling },
            written,
            lacks_rest,
            outdated: false,
            older,
        });
        self.occupied += 1;
        self.filling += usize::from(!is_held);
        Placed { id, is_awaited: true, is_new_and_held: is_held }
    }

    fn merge(
        &mut self,
        id: EntryId,
        new: PageWrite,
        written: u8,
        journal: &mut Journal,
        store: &mut Store,
    ) -> Placed {
        let entry = &mut self.entries[(id - self.oldest) as usize];
        // The old record must be gone before the bytes that it names are used again.
        if let Some(old) = std::mem::replace(&mut entry.record, new.record) {
            journal.remove(old);
        }
        store.free(std::mem::replace(&mut entry.data, new.data));
        entry.host_bytes += new.part.len() as u64;
        entry.written |= written;
        entry.waiter = new.waiter;
        let is_awaited = entry.stage != Stage::Ready;
        entry.awaited += u32::from(is_awaited);
        if entry.stage == Stage::Held && entry.written == ALL_SECTORS {
            self.release(id, false);
        }
        Placed { id, is_awaited, is_new_and_held: false }
    }

    /// None unless the entry is held; then its page, and whether the rest of that must be read.
    pub(crate) fn held(&self, id: EntryId) -> Option<(LogicalPage, bool)> {
        let entry = self.entries.get(id.checked_sub(self.oldest)? as usize)?;
        (entry.stage == Stage::Held).then_some((entry.page, entry.lacks_rest && !entry.outdated))
    }

    /// Lets a held entry go on. If a die `reads` the rest of it, that is one more transfer.
    pub(crate) fn release(&mut self, id: EntryId, reads: bool) {
        let entry = &mut self.entries[(id - self.oldest) as usize];
        (entry.stage, entry.lacks_rest) = (Stage::Filling, false);
        entry.awaited += u32::from(reads);
        self.filling += 1;
        self.make_ready_if_filled(id);
    }

    #[inline]
    pub(crate) fn transferred(&mut self, id: EntryId) {
        self.entries[(id - self.oldest) as usize].awaited -= 1;
        self.make_ready_if_filled(id);
    }

    #[inline(always)]
    fn make_ready_if_filled(&mut self, id: EntryId) {
        let entry = &mut self.entries[(id - self.oldest) as usize];
        if entry.awaited == 0 && entry.stage == Stage::Filling {
            entry.stage = Stage::Ready;
            self.filling -= 1;
            self.ready.push_back(id);
        }
    }

    /// Has every present entry programmed, even if that takes padding. None may be held.
    pub(crate) fn hurry(&mut self) {
        self.hurry_before = self.next_id();
        self.hurried = self.ready.len() + self.filling;
    }

    /// Whether to program a unit now. Less than a whole one goes only if somebody waits for it and
    /// nothing is on its way to fill it up.
    #[inline]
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
        let entry = &mut self.entries[(id - self.oldest) as usize];
        entry.stage = Stage::Taken;
        Some((id, entry.page))
    }

    /// The page of the entry that is so many places behind that one.
    #[inline]
    pub(crate) fn ready_page(&self, behind: usize) -> Option<LogicalPage> {
        self.ready.get(behind).map(|id| self.entries[(id - self.oldest) as usize].page)
    }

    /// Removes an entry that has been programmed. Its own record stays until it is mapped.
    pub(crate) fn remove(&mut self, id: EntryId, journal: &mut Journal) -> Entry {
        let entry = &mut self.entries[(id - self.oldest) as usize];
        entry.stage = Stage::Programmed;
        let entry = *entry;
        self.occupied -= 1;
        self.outdate(entry.older, journal);
        if let Occupied(newest) = self.newest.entry(entry.page)
            && *newest.get() == id
        {
            newest.remove();
        }
        while self.entries.front().is_some_and(|entry| entry.stage == Stage::Programmed) {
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
            if entry.outdated || entry.stage == Stage::Programmed {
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
