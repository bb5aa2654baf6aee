//! Partly written pages wait in the cache for their other sectors, so that small sequential writes
//! take one program for each page and no read.

use std::collections::VecDeque;

use super::Flash;
use super::calendar::{Event, Timer};
use super::dies::Operation;
use crate::cache::EntryId;
use crate::units::Nanos;

/// The longest that a page waits. It is an assumption, which lets a writer of 512-byte sectors fill
/// its pages from 160 writes a second on.
const HOLD: Nanos = Nanos::micros(50_000);

#[derive(Default)]
pub(super) struct Holds {
    /// Entries with the ends of their waits, oldest first. Some may have filled up since.
    list: VecDeque<(EntryId, Nanos)>,
    has_timer: bool,
}

impl Flash {
    pub(super) fn hold(&mut self, id: EntryId) {
        self.holds.list.push_back((id, self.now + HOLD));
        self.set_hold_timer();
    }

    /// Has every present entry programmed, even if that takes padding.
    pub(super) fn hurry(&mut self) {
        self.release_while(|_, _| true);
        self.cache.hurry();
    }

    /// Keeps the held entries among the newest, so that the rest of the cache feeds the dies.
    #[inline]
    pub(super) fn release_old_holds(&mut self) {
        if !self.holds.list.is_empty() {
            let newest = (self.cache.slots() - self.ftl.layout.unit_pages as usize) / 2;
            let first_kept = self.cache.next_id().saturating_sub(newest as u64);
            self.release_while(|id, _| id < first_kept);
        }
    }

    pub(super) fn hold_ended(&mut self) {
        let now = self.now;
        self.release_while(|_, until| until <= now);
        self.holds.has_timer = false;
        self.set_hold_timer();
        self.feed_dies();
    }

    /// Lets an entry go on, if it is held. What the host has not written takes a read of the NAND.
    pub(super) fn release_hold(&mut self, id: EntryId) {
        let Some((page, lacks_rest)) = self.cache.held(id) else { return };
        let stored = if lacks_rest { self.ftl.translate(page) } else { None };
        self.cache.release(id, stored.is_some());
        if let Some(place) = stored {
            self.enqueue(self.ftl.die_of(place), Operation::Merge(id, place));
        }
    }

    fn release_while(&mut self, is_due: impl Fn(EntryId, Nanos) -> bool) {
        while let Some(&(id, until)) = self.holds.list.front()
            && is_due(id, until)
        {
            self.holds.list.pop_front();
            self.release_hold(id);
        }
    }

    fn set_hold_timer(&mut self) {
        if let Some(&(_, until)) = self.holds.list.front()
            && !std::mem::replace(&mut self.holds.has_timer, true)
        {
            self.calendar.add(Event::Timer, until, Timer::Hold.subject());
        }
    }
}
