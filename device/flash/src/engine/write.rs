//! Writes, zeroing and flushes: from the host into the cache, and from there to the dies.

use std::ops::Range;

use super::calendar::Event;
use super::{Failure, Flash, Host, Request, Tag, page_of, part_of_page};
use crate::cache::PageWrite;
use crate::memory::OutOfMemory;
use crate::store::Handle;
use crate::units::{DieId, PAGE};

/// Mappings that one turn of the firmware clears. A long trim takes many turns.
const TRIM_STEP: u32 = 512;

/// The pages that lie wholly in a range, in bytes. Empty if there are none.
fn whole_pages(range: &Range<u64>) -> Range<u64> {
    range.start.next_multiple_of(PAGE as u64)..range.end - range.end % PAGE as u64
}

impl Flash {
    pub(super) fn write(&mut self, tag: Tag, host: &mut impl Host) {
        self.admitting.push_back(tag);
        self.admit(host);
    }

    /// Clears a bounded number of whole pages. After the last, partial ones go the way of a write.
    pub(super) fn zero(&mut self, tag: Tag, range: Range<u64>, host: &mut impl Host) {
        let whole = whole_pages(&range);
        let start = self.slots[usize::from(tag)].cursor.max(whole.start);
        let cursor = self.trim(start..whole.end, TRIM_STEP);
        self.wake_dies();
        if cursor < whole.end {
            self.slots[usize::from(tag)].cursor = cursor;
            self.take_firmware_turn(self.now, tag);
        } else if whole == range {
            self.release(tag, host);
        } else {
            self.slots[usize::from(tag)].cursor = range.start;
            self.write(tag, host);
        }
    }

    /// Makes the whole drive read as zeros, in no time. That is how a drive finishes a format that
    /// a power cut has interrupted.
    pub fn clear_at_once(&mut self) {
        self.trim(0..self.config.capacity, u32::MAX);
        self.wake_dies();
    }

    /// Clears whole pages in up to so many steps, and returns the byte at which it stopped.
    fn trim(&mut self, whole: Range<u64>, steps: u32) -> u64 {
        let mut cursor = whole.start;
        for _ in 0..steps {
            if cursor >= whole.end {
                break;
            }
            let page = page_of(cursor);
            match self.ftl.probe(page) {
                Ok(()) => {
                    let record = self.cache.trim(page, &mut self.ftl.journal);
                    self.ftl.trim(page);
                    record.into_iter().for_each(|record| self.ftl.journal.remove(record));
                    cursor += PAGE as u64;
                }
                Err(next) => cursor = next * PAGE as u64,
            }
        }
        cursor
    }

    pub(super) fn flush(&mut self, tag: Tag, host: &mut impl Host) {
        if self.cache_is_durable() {
            return self.release(tag, host);
        }
        self.flushing.push_back((self.cache.next_id(), tag));
        self.hurry();
        self.end_flushes(host);
        self.feed_dies();
    }

    pub(super) fn arrive(&mut self, tag: Tag, host: &mut impl Host) {
        self.release(tag, host);
        if let Some(entry) = self.arriving.pop_front().expect("a page was on its way") {
            self.cache.transferred(entry);
        }
        self.feed_dies();
    }

    /// Maps what a die has programmed, and gives the room in the cache to waiting writes.
    pub(super) fn programmed(&mut self, die: DieId, host: &mut impl Host) {
        self.map_program(die, |flash, tag| flash.release(tag, host));
        self.end_flushes(host);
        self.admit(host);
    }

    pub(super) fn map_program(&mut self, die: DieId, mut release: impl FnMut(&mut Self, Tag)) {
        for _ in 0..self.ftl.layout.unit_pages {
            let Some(id) = self.dies[die].program.pop_front() else {
                self.ftl.stats.padding_pages += 1;
                self.ftl.waste(die);
                continue;
            };
            let entry = self.cache.remove(id, &mut self.ftl.journal);
            self.ftl.stats.host_pages_written += 1;
            self.ftl.stats.host_bytes_written += entry.host_bytes;
            if entry.outdated {
                self.ftl.store.free(entry.data);
                self.ftl.waste(die);
            } else {
                self.ftl.write(die, entry.page, entry.data);
            }
            if let Some(record) = entry.record {
                self.ftl.journal.remove(record);
            }
            if let Some(tag) = entry.waiter {
                release(self, tag);
            }
        }
    }

    pub(super) fn cache_is_durable(&self) -> bool {
        self.config.cache.protected && self.config.cache.size > 0
    }

    fn end_flushes(&mut self, host: &mut impl Host) {
        while let Some(&(before, tag)) = self.flushing.front()
            && self.cache.is_programmed_before(before)
        {
            self.flushing.pop_front();
            self.release(tag, host);
        }
    }

    /// Moves pages of waiting writes into the cache, oldest write first, while there is room.
    fn admit(&mut self, host: &mut impl Host) {
        while let Some(&tag) = self.admitting.front()
            && !self.cache.is_full()
        {
            let outcome = self.admit_page(tag, host);
            if !matches!(outcome, Ok(true)) {
                self.admitting.pop_front();
                self.slots[usize::from(tag)].outcome = outcome.map(drop);
                self.release(tag, host);
            }
        }
    }

    /// Admits the page at the request's cursor, and says whether more follow.
    fn admit_page(&mut self, tag: Tag, host: &mut impl Host) -> Result<bool, Failure> {
        let slot = &mut self.slots[usize::from(tag)];
        let (range, fua, is_zero) = match slot.request.clone() {
            Request::Write { range, fua } => (range, fua, false),
            Request::Zero { range, fua } => (range, fua, true),
            _ => unreachable!("only writes wait for the cache"),
        };
        let cursor = slot.cursor;
        let (page, part) = (page_of(cursor), part_of_page(cursor, range.end));
        slot.cursor += part.len() as u64;
        if is_zero && part.len() == PAGE {
            slot.cursor = whole_pages(&range).end;
            return Ok(slot.cursor < range.end);
        }
        let more = slot.cursor < range.end;

        // The rest of a partial page comes from the cache, or takes a read of the NAND.
        let cached = if part.len() < PAGE { self.cache.get(page) } else { None };
        let stored = (part.len() < PAGE && cached.is_none()).then(|| self.ftl.translate(page));
        let stored = stored.flatten();
        let old = cached.or(stored.map(|place| self.ftl.data(place)));
        let is_durable = self.cache_is_durable();
        let has_no_cache = self.cache_off_from.is_some() || self.config.cache.size == 0;
        let through = !is_durable && (fua || has_no_cache);
        if is_zero && old.is_none() {
            return Ok(more);
        }

        self.ftl.reserve(page).map_err(|error| self.starved(error))?;
        let mut data = Handle::ZEROS;
        if self.config.keep_data {
            let offset = (cursor - range.start) as usize;
            data = self.compose(old, part.clone(), |into| {
                if is_zero {
                    into.fill(0);
                }
                is_zero || host.fetch(tag, offset, into)
            })?;
        }

        let record = is_durable.then(|| self.ftl.journal.add(page, data));
        let (lacks_rest, waiter) = (stored.is_some(), through.then_some(tag));
        let bytes = if is_zero { 0 } else { part.len() as u64 };
        self.enter_cache(tag, PageWrite { page, data, part, lacks_rest, waiter, record }, bytes);
        Ok(more)
    }

    /// Puts a page into the cache, and so many bytes of it on the link.
    #[inline(always)]
    fn enter_cache(&mut self, tag: Tag, write: PageWrite, bytes: u64) {
        let through = write.waiter.is_some();
        let placed = self.cache.write(write, &mut self.ftl.journal, &mut self.ftl.store);
        self.slots[usize::from(tag)].pending += 1 + u32::from(through);
        let (done, _) = self.from_host.book(self.now, bytes);
        // Pages must arrive in order, even if the delay has just been lowered.
        self.last_arrival = self.last_arrival.max(done + self.config.timing.write_delay);
        self.calendar.add(Event::Arrived, self.last_arrival, tag.into());
        self.arriving.push_back(placed.is_awaited.then_some(placed.id));
        if placed.is_new_and_held {
            match self.config.cache.merge && !through {
                true => self.hold(placed.id),
                false => self.release_hold(placed.id),
            }
        }
        if through { self.hurry() } else { self.release_old_holds() }
    }

    fn starved(&mut self, error: OutOfMemory) -> Failure {
        self.out_of_memory.get_or_insert(error);
        Failure::OutOfMemory
    }

    /// A new page: `old` or zeros, with `part` of it replaced by `fill`.
    fn compose(
        &mut self,
        old: Option<Handle>,
        part: Range<usize>,
        fill: impl FnOnce(&mut [u8]) -> bool,
    ) -> Result<Handle, Failure> {
        let data = self.ftl.store.allocate(&mut self.ftl.budget);
        let data = data.map_err(|error| self.starved(error))?;
        let store = &mut self.ftl.store;
        if part.len() < PAGE {
            let old = *store.bytes(old.unwrap_or(Handle::ZEROS));
            *store.bytes_mut(data) = old;
        }
        if !fill(&mut store.bytes_mut(data)[part]) {
            store.free(data);
            return Err(Failure::Transfer);
        }
        Ok(data)
    }
}
