//! The dies. Each does one operation at a time, in the order queued, and holds its channel only
//! while data moves. A collection is one operation, or one for each step if it is preemptive.

use std::collections::VecDeque;

use super::calendar::Event;
use super::register::Register;
use super::suspend::Interruptible;
use super::{Flash, Host, Tag};
use crate::cache::EntryId;
use crate::ftl::{Step, Urgency};
use crate::stats::ReadTime;
use crate::units::{DieId, Nanos, PhysicalPage};

#[derive(Clone, Copy, Debug)]
pub(super) enum Operation {
    /// Reads `pages` of one unit, of which the host wants `bytes`.
    Read {
        tag: Tag,
        pages: u32,
        bytes: u32,
        place: PhysicalPage,
        /// The die's [`Die::gc_time`] when the read came.
        gc_before: Nanos,
    },
    /// Reads the page that a partial write is merged with.
    Merge(EntryId, PhysicalPage),
    /// Senses the unit that a sequential reader will ask for, and leaves it in the register.
    ReadAhead(PhysicalPage),
    /// Programs the entries in [`Die::program`].
    Program,
    Collect,
}

impl Operation {
    pub(super) fn is_read(&self) -> bool {
        matches!(self, Self::Read { .. })
    }
}

pub(super) struct Die {
    channel: usize,
    pub(super) queue: VecDeque<Operation>,
    pub(super) current: Option<Operation>,
    pub(super) interruptible: Option<Interruptible>,
    /// The time spent collecting before the current operation, and when that began if it collects.
    gc_time: Nanos,
    gc_since: Nanos,
    pub(super) register: Register,
    /// How long the current read senses, and the pages that then cross the channel.
    sense_time: Nanos,
    pub(super) sensing: u32,
    /// The one unit from the host that is queued or being programmed.
    pub(super) program: VecDeque<EntryId>,
    /// Whether a collection is queued or under way, and its latest step.
    pub(super) collecting: bool,
    pub(super) step: Step,
    /// Whether that collection has run when it was not permitted to.
    has_broken_contract: bool,
    /// Whether it is among the hungry dies.
    listed: bool,
}

impl Die {
    pub(super) fn new(channel: usize) -> Self {
        Self {
            channel,
            queue: VecDeque::new(),
            current: None,
            interruptible: None,
            gc_time: Nanos::ZERO,
            gc_since: Nanos::NEVER,
            register: Register::EMPTY,
            sense_time: Nanos::ZERO,
            sensing: 0,
            program: VecDeque::new(),
            collecting: false,
            step: Step::Erase,
            has_broken_contract: false,
            listed: true,
        }
    }

    /// Idle, with nothing kept but its account of time.
    pub(super) fn restarted(&self, now: Nanos) -> Self {
        Self { gc_time: self.gc_time(now), ..Self::new(self.channel) }
    }

    /// How long it has collected.
    #[inline(always)]
    pub(super) fn gc_time(&self, now: Nanos) -> Nanos {
        self.gc_time + Nanos(now.0.saturating_sub(self.gc_since.0))
    }

    #[inline(always)]
    pub(super) fn switch_to(&mut self, operation: Option<Operation>, now: Nanos) {
        self.gc_time = self.gc_time(now);
        self.gc_since = if let Some(Operation::Collect) = operation { now } else { Nanos::NEVER };
        self.current = operation;
    }
}

impl Flash {
    #[inline(always)]
    pub(super) fn enqueue(&mut self, die: DieId, operation: Operation) {
        match self.dies[die].current {
            Some(_) => {
                self.dies[die].queue.push_back(operation);
                if self.dies[die].interruptible.is_some() {
                    self.try_suspension(die);
                }
            }
            None => self.begin(die, operation),
        }
    }

    #[inline]
    pub(super) fn sensed(&mut self, id: DieId) {
        let die = &self.dies[id];
        let done = self.channels[die.channel].book(self.now, self.pace.transfer * die.sensing);
        self.calendar.add(Event::Transferred, done, id as u64);
    }

    #[inline]
    pub(super) fn operation_ended(&mut self, id: DieId, host: &mut impl Host) {
        let is_suspended = self.is_suspended(id);
        let die = &mut self.dies[id];
        // The die counts as busy until the end, so that whatever comes up meanwhile is queued.
        match die.current.expect("only a busy die has a deadline") {
            Operation::Read { tag, bytes, gc_before, .. } => {
                let gc_wait = die.gc_time - gc_before;
                let (media, transfer) = (die.sense_time, self.pace.transfer * die.sensing);
                self.send_to_host(
                    tag,
                    bytes.into(),
                    ReadTime { gc_wait, media, transfer, ..ReadTime::default() },
                );
            }
            _ if is_suspended => {}
            Operation::ReadAhead(_) => {}
            Operation::Merge(entry, _) => {
                self.cache.transferred(entry);
                self.feed_dies();
            }
            Operation::Program => {
                die.interruptible = None;
                self.programmed(id, host);
                self.review(id);
                self.wake_dies();
            }
            Operation::Collect => {
                die.interruptible = None;
                let step = die.step;
                self.ftl.finish_step(id, step);
                match step {
                    Step::Erase => {
                        (self.dies[id].collecting, self.dies[id].has_broken_contract) =
                            (false, false);
                    }
                    _ if !self.may_step(id, self.now) => self.dies[id].collecting = false,
                    _ if self.config.gc.preemptive => self.enqueue(id, Operation::Collect),
                    _ => return self.begin(id, Operation::Collect),
                }
                self.review(id);
                self.wake_dies();
                if step == Step::Erase {
                    self.observe_load(id);
                }
            }
        }
        if is_suspended { self.continue_suspension(id) } else { self.begin_next(id) }
    }

    /// Looks again at dies that have gained garbage, and hands out what the cache has ready.
    pub(super) fn wake_dies(&mut self) {
        while let Some(die) = self.ftl.take_woken() {
            self.review(die);
            if self.dies[die].current.is_none() {
                self.begin_next(die);
            }
        }
        self.feed_dies();
    }

    /// Gives ready units to the dies that have waited longest, which stripes a stream of writes
    /// over the channels and steers it around garbage collection.
    pub(super) fn feed_dies(&mut self) {
        let unit = self.ftl.layout.unit_pages as usize;
        while self.cache.has_unit(unit)
            && let Some(die) = self.hungry.pop_front()
        {
            self.dies[die].listed = false;
            if self.can_program(die) {
                self.ftl.claim_room(die);
                self.take_unit(die, unit);
                self.enqueue(die, Operation::Program);
            }
        }
    }

    /// Also brings into the CPU's cache what the end of the program will change.
    #[inline(always)]
    fn take_unit(&mut self, die: DieId, unit: usize) {
        for _ in 0..unit {
            let Some((entry, page)) = self.cache.take_ready() else { return };
            self.dies[die].program.push_back(entry);
            self.ftl.prefetch_replacement(page);
            if let Some(coming) = self.cache.ready_page(unit) {
                self.ftl.prefetch(coming);
            }
        }
    }

    /// Starts whatever collections are due, on dies that are all idle.
    pub(super) fn review_all_dies(&mut self) {
        for die in 0..self.dies.len() {
            self.review(die);
            if self.dies[die].current.is_none() {
                self.begin_next(die);
            }
        }
    }

    pub(super) fn is_programming(&self, die: DieId) -> bool {
        matches!(self.dies[die].current, Some(Operation::Program))
    }

    pub(super) fn is_collecting(&self, die: DieId) -> bool {
        let Die { current, interruptible, .. } = &self.dies[die];
        matches!(current, Some(Operation::Collect))
            || interruptible.as_ref().is_some_and(Interruptible::is_suspended_collection)
    }

    fn can_program(&self, id: DieId) -> bool {
        let die = &self.dies[id];
        let yields = || self.config.gc.preemptive && self.ftl.urgency(id) < Urgency::Forced;
        die.program.is_empty() && self.ftl.has_room(id) && (!die.collecting || yields())
    }

    /// Queues a forced collection if one is due, and lists the die if it can take a program.
    fn review(&mut self, die: DieId) {
        if !self.dies[die].collecting && !self.gc_takes_time {
            self.ftl.collect_at_once(die, Urgency::Background);
        }
        if !self.dies[die].collecting && self.ftl.urgency(die) == Urgency::Forced {
            self.dies[die].collecting = true;
            self.enqueue(die, Operation::Collect);
        }
        if !self.dies[die].listed && self.can_program(die) {
            self.dies[die].listed = true;
            self.hungry.push_back(die);
        }
    }

    #[inline]
    fn begin_next(&mut self, die: DieId) {
        match self.dies[die].queue.pop_front() {
            Some(Operation::Collect) if !self.may_step(die, self.now) => self.pause(die),
            Some(operation) => self.begin(die, operation),
            None if self.gc_takes_time && self.ftl.urgency(die) > Urgency::None => {
                self.collect_if_permitted(die);
            }
            None => self.dies[die].switch_to(None, self.now),
        }
    }

    fn collect_if_permitted(&mut self, die: DieId) {
        if self.may_step(die, self.now) {
            self.dies[die].collecting = true;
            self.begin(die, Operation::Collect);
        } else {
            self.dies[die].switch_to(None, self.now);
            self.await_window(die);
        }
    }

    /// Passes over a preemptive collection whose window has closed while it was queued.
    #[cold]
    fn pause(&mut self, die: DieId) {
        self.dies[die].collecting = false;
        self.review(die);
        self.feed_dies();
        self.begin_next(die);
    }

    #[inline(always)]
    pub(super) fn begin(&mut self, die: DieId, operation: Operation) {
        self.dies[die].switch_to(Some(operation), self.now);
        match operation {
            Operation::Read { pages, place, .. } => self.begin_sense(die, place, pages),
            Operation::Merge(_, place) => self.begin_sense(die, place, 1),
            Operation::ReadAhead(place) => self.begin_sense(die, place, 0),
            Operation::Program => self.begin_program(die, self.ftl.frontier(die)),
            Operation::Collect => self.begin_step(die),
        }
    }

    fn begin_step(&mut self, die: DieId) {
        if !self.step_fits(die, self.now)
            && !std::mem::replace(&mut self.dies[die].has_broken_contract, true)
        {
            self.ftl.stats.broken_contracts += 1;
        }
        self.dies[die].step = self.ftl.begin_step(die);
        match self.dies[die].step {
            Step::Read(place, pages) => self.begin_sense(die, place, pages),
            Step::Program(place) => self.begin_program(die, place),
            Step::Erase => {
                self.work_on_cells(die, Event::Erased, self.now..self.now + self.pace.erase)
            }
        }
    }

    #[inline(always)]
    fn begin_sense(&mut self, die: DieId, place: PhysicalPage, pages: u32) {
        let state = &mut self.dies[die];
        (state.sense_time, state.sensing) = state.register.read(&self.pace, place, pages);
        let done = self.now + state.sense_time;
        // A transfer that takes no time needs no event.
        match self.pace.transfer * state.sensing {
            Nanos::ZERO => self.calendar.add(Event::Transferred, done, die as u64),
            _ => self.calendar.add(Event::Sensed, done, die as u64),
        }
    }

    fn begin_program(&mut self, die: DieId, place: PhysicalPage) {
        let transfer = self.pace.transfer * self.ftl.layout.unit_pages;
        let loaded = self.channels[self.dies[die].channel].book(self.now, transfer);
        self.work_on_cells(die, Event::Programmed, loaded..loaded + self.pace.program(place));
    }
}
