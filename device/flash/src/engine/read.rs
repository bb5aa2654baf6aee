//! Reads. The bytes are copied when the page is looked up; what follows only takes time.

use std::ops::Range;

use super::calendar::Event;
use super::dies::Operation;
use super::{Failure, Flash, Host, Tag, page_of, part_of_page};
use crate::stats::ReadTime;
use crate::store::Handle;
use crate::units::PhysicalPage;

/// Pages of one request that a single sense of one die yields.
struct Run {
    first: PhysicalPage,
    pages: u32,
    bytes: u32,
}

impl Flash {
    #[inline(never)]
    pub(super) fn read_unless_busy(&mut self, tag: Tag, range: Range<u64>, host: &mut impl Host) {
        let mut tracks = std::mem::take(&mut self.tracks);
        let delay = self.forecast(self.now, range.clone(), &mut tracks);
        self.tracks = tracks;
        let Some(delay) = delay else { return self.read(tag, range, host) };
        self.slots[usize::from(tag)].outcome = Err(Failure::Busy(delay));
        self.release(tag, host);
    }

    #[inline(always)]
    pub(super) fn read(&mut self, tag: Tag, range: Range<u64>, host: &mut impl Host) {
        let unit = self.ftl.layout.unit_pages;
        let mut run: Option<Run> = None;
        let (mut from_dram, mut any_written) = (0, false);
        let mut cursor = range.start;
        while cursor < range.end {
            let (page, part) = (page_of(cursor), part_of_page(cursor, range.end));
            let bytes = part.len() as u32;
            let cached = self.cache.get(page);
            let is_in_cache = cached.is_some() && self.cache.has(page, part.clone());
            let place = if is_in_cache { None } else { self.ftl.translate(page) };
            any_written |= cached.is_some() || place.is_some();
            match (place, &mut run) {
                (None, _) => from_dram += u64::from(bytes),
                (Some(place), Some(run)) if place.0 / unit == run.first.0 / unit => {
                    run.pages += 1;
                    run.bytes += bytes;
                }
                (Some(first), _) => self.sense(tag, run.replace(Run { first, pages: 1, bytes })),
            }
            if self.config.keep_data {
                let data = cached.or(place.map(|p| self.ftl.data(p))).unwrap_or(Handle::ZEROS);
                let offset = (cursor - range.start) as usize;
                host.deliver(tag, offset, &self.ftl.store.bytes(data)[part]);
            }
            cursor += u64::from(bytes);
        }
        self.sense(tag, run);
        if self.config.timing.read_ahead > 0 {
            self.read_ahead(range);
        }
        self.ftl.stats.unmapped_reads += u64::from(!any_written);
        if from_dram > 0 {
            self.send_to_host(tag, from_dram, ReadTime::default());
        } else {
            self.release(tag, host);
        }
    }

    #[inline(always)]
    fn sense(&mut self, tag: Tag, run: Option<Run>) {
        if let Some(Run { first, pages, bytes }) = run {
            self.slots[usize::from(tag)].pending += 1;
            let die = self.ftl.die_of(first);
            let gc_before = self.dies[die].gc_time(self.now);
            self.enqueue(die, Operation::Read { tag, pages, bytes, place: first, gc_before });
        }
    }

    /// Puts one part of a read on the link. The link keeps order, so only the last needs an event.
    #[inline]
    pub(super) fn send_to_host(&mut self, tag: Tag, bytes: u64, so_far: ReadTime) {
        let (sent, link) = self.to_host.book(self.now, bytes);
        let (slot, timing) = (&mut self.slots[usize::from(tag)], &self.config.timing);
        if slot.pending > 1 {
            slot.pending -= 1;
            return;
        }
        let done = sent + timing.read_delay;
        let (total, firmware) = (done - slot.arrived_at, timing.command + timing.read_delay);
        slot.read_time = ReadTime { total, firmware, transfer: so_far.transfer + link, ..so_far };
        self.calendar.add(Event::Returned, done, tag.into());
    }
}
