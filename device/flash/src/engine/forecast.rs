//! Whether garbage collection would delay a read, from the work that the dies have in hand.

use std::ops::Range;

use super::calendar::Event;
use super::dies::Operation;
use super::register::Register;
use super::{Flash, page_of};
use crate::ftl::{Step, Urgency};
use crate::units::{DieId, LogicalPage, Nanos, PAGE, PhysicalPage};

/// A longer forecast would be a guess, and cost the firmware too much.
const MOST_TRANSFERS: u32 = 128;

/// One die's way through its operations, as far as they concern its channel.
#[derive(Clone, Copy)]
pub(super) struct Track {
    die: DieId,
    /// When it next asks for the channel, for how long, and what it does on its own afterwards.
    asks_at: Nanos,
    transfer: Nanos,
    afterwards: Nanos,
    is_gc: bool,
    /// The pages that its collection has read and not programmed, and those yet to be read.
    collection: Option<(u32, u32)>,
    /// How many of its queued operations have been reached.
    reached: usize,
    register: Register,
}

impl Flash {
    /// How long garbage collection would hold up a read of these bytes that reached the dies at
    /// `now`, on a die or on a channel. None if it would not, however long other work might.
    pub fn gc_delay(&self, now: Nanos, range: Range<u64>) -> Option<Nanos> {
        self.forecast(now.max(self.now), range, &mut Vec::new())
    }

    pub(super) fn forecast(
        &self,
        now: Nanos,
        range: Range<u64>,
        tracks: &mut Vec<Track>,
    ) -> Option<Nanos> {
        let end = range.end.min(self.config.capacity);
        let pages = (range.start < end).then(|| page_of(range.start).0..=page_of(end - 1).0)?;
        let stored = pages.map(LogicalPage).filter(|&page| !self.cache.has(page, 0..PAGE));
        let delay = |place| {
            let die = self.ftl.die_of(place);
            self.on_die(die, now).or_else(|| self.on_channel(die, place, now, tracks))
        };
        stored.filter_map(|page| self.ftl.translate(page)).filter_map(delay).max()
    }

    fn neighbours(&self, die: DieId) -> impl Iterator<Item = DieId> + use<> {
        let channels = self.channels.len();
        (die % channels..self.dies.len()).step_by(channels)
    }

    /// When the die's current operation ends, or asks for the channel if that is yet to come.
    fn next_event(&self, die: DieId, now: Nanos) -> (Nanos, bool) {
        let find = |kind| self.calendar.find(kind, die as u64);
        let end =
            || [Event::Transferred, Event::Programmed, Event::Erased].into_iter().find_map(find);
        match find(Event::Sensed) {
            Some(sensed) => (sensed.max(now), true),
            None => (end().unwrap_or(now).max(now), false),
        }
    }

    /// What is left of the die's collection after its current step.
    fn after_step(&self, id: DieId) -> Option<(u32, u32)> {
        let (die, layout) = (&self.dies[id], &self.ftl.layout);
        let left = self.ftl.left_to_collect(id);
        match (self.is_collecting(id), die.step) {
            (true, Step::Erase) => None,
            (true, Step::Program(_)) => left.map(|(c, u)| (c.saturating_sub(layout.unit_pages), u)),
            // The victim is not chosen yet, and will be much like the others.
            _ => left.or(Some((0, self.ftl.usual_victim()))),
        }
    }

    fn on_die(&self, id: DieId, now: Nanos) -> Option<Nanos> {
        let (die, pace) = (&self.dies[id], &self.pace);
        if !die.collecting {
            return None;
        }
        let reads = || die.queue.iter().filter(|it| it.is_read()).count();
        if let Some(must_suspend) = die.interruptible.as_ref().and_then(|it| it.makes_way(reads()))
        {
            // The read passes whatever is queued, so only the suspension itself can delay it.
            let wait = self.config.timing.suspend_time.min(self.next_event(id, now).0 - now);
            return (must_suspend && self.is_collecting(id) && wait > Nanos::ZERO).then_some(wait);
        }
        let ((sense, program), unit) = (pace.mean(), self.ftl.layout.unit_pages);
        let transfers = pace.transfer * (2 * unit);
        let mut end = now;
        if self.is_collecting(id) {
            let (at, asks) = self.next_event(id, now);
            end = if asks { at + pace.transfer * die.sensing } else { at };
        }
        if let Some((carried, unread)) = self.after_step(id) {
            let rivals = self.neighbours(id).filter(|&other| self.dies[other].collecting).count();
            let copy = (sense + transfers + program).max(transfers * rivals as u32);
            end += match self.config.gc.preemptive {
                true if self.is_collecting(id) => Nanos::ZERO,
                true => Nanos(copy.0 / 2),
                false => {
                    let programs = pace.transfer * carried + program * carried.div_ceil(unit);
                    programs + copy * unread.div_ceil(unit) + pace.erase
                }
            };
        }
        if self.ftl.urgency(id) < Urgency::Forced {
            end = end.min(self.gate.span(now).1);
        }
        (end > now).then(|| end - now)
    }

    /// Plays the channel's transfers in their order, up to that of a read that joins `own`'s queue.
    fn on_channel(
        &self,
        own: DieId,
        place: PhysicalPage,
        now: Nanos,
        tracks: &mut Vec<Track>,
    ) -> Option<Nanos> {
        let others_collect = self.neighbours(own).any(|id| id != own && self.dies[id].collecting);
        if !others_collect || self.pace.transfer == Nanos::ZERO {
            return None;
        }
        let mut free_at = self.channels[own % self.channels.len()].free_at();
        let mut gc_until = Nanos::ZERO;
        tracks.clear();
        for id in self.neighbours(own) {
            let (die, (at, asks)) = (&self.dies[id], self.next_event(id, now));
            let is_gc = matches!(die.current, Some(Operation::Collect));
            let mut track = Track {
                die: id,
                asks_at: at,
                transfer: self.pace.transfer * die.sensing,
                afterwards: Nanos::ZERO,
                is_gc,
                collection: is_gc.then(|| self.after_step(id)).flatten(),
                reached: 0,
                register: die.register,
            };
            if !asks {
                gc_until = gc_until.max(match die.step {
                    _ if !is_gc || self.is_suspended(id) => Nanos::ZERO,
                    Step::Read(..) => at,
                    Step::Program(place) => Nanos(at.0.saturating_sub(self.pace.program(place).0)),
                    Step::Erase => Nanos::ZERO,
                });
                self.go_on(&mut track, at, (id == own).then_some(place));
            }
            tracks.push(track);
        }
        for _ in 0..MOST_TRANSFERS {
            // At a tie, what was scheduled earlier goes first.
            let track = tracks.iter_mut().min_by_key(|it| (it.asks_at, it.die == own))?;
            let needs_channel = track.transfer > Nanos::ZERO;
            if track.die == own && needs_channel && gc_until > track.asks_at {
                return Some(gc_until - track.asks_at);
            } else if track.die == own && track.reached > self.dies[own].queue.len() {
                break;
            }
            let mut done = track.asks_at;
            if needs_channel {
                done = done.max(free_at) + track.transfer;
                free_at = done;
            }
            if track.is_gc {
                gc_until = free_at;
            }
            self.go_on(track, done + track.afterwards, (track.die == own).then_some(place));
        }
        None
    }

    /// Moves to the die's next operation, which starts at `at`. The `last` is a read of that place.
    fn go_on(&self, track: &mut Track, at: Nanos, last: Option<PhysicalPage>) {
        let (pace, unit, queue) =
            (&self.pace, self.ftl.layout.unit_pages, &self.dies[track.die].queue);
        let (sense, program) = pace.mean();
        let yields = self.config.gc.preemptive && track.reached < queue.len();
        let collection = track.collection.filter(|_| !yields && self.may_step(track.die, at));
        // Only a read leaves anything in the register that a host could want.
        let mut register = std::mem::replace(&mut track.register, Register::EMPTY);
        let mut read = |place, pages| {
            let (sense, pages) = register.read(pace, place, pages);
            track.register = register;
            (sense, pages, Nanos::ZERO)
        };
        let (before, pages, afterwards) = match collection {
            Some((0, 0)) => {
                track.collection = None;
                return self.go_on(track, at + pace.erase, last);
            }
            Some((carried, unread)) if carried < unit && unread > 0 => {
                let pages = unread.min(unit - carried);
                track.collection = Some((carried + pages, unread - pages));
                (sense, pages, Nanos::ZERO)
            }
            Some((carried, unread)) => {
                track.collection = Some((carried.saturating_sub(unit), unread));
                (Nanos::ZERO, unit, program)
            }
            None => {
                track.reached += 1;
                match (queue.get(track.reached - 1), last) {
                    (Some(&Operation::Read { place, pages, .. }), _) => read(place, pages),
                    (Some(&Operation::ReadAhead(place)), _) => read(place, 0),
                    (Some(&Operation::Merge(_, place)), _) | (None, Some(place)) => read(place, 1),
                    (Some(Operation::Program), _) => (Nanos::ZERO, unit, program),
                    (Some(Operation::Collect), _) => {
                        track.collection = self.after_step(track.die);
                        return self.go_on(track, at, last);
                    }
                    (None, None) => return track.asks_at = Nanos::NEVER,
                }
            }
        };
        (track.asks_at, track.transfer) = (at + before, pace.transfer * pages);
        (track.afterwards, track.is_gc) = (afterwards, collection.is_some());
    }
}
