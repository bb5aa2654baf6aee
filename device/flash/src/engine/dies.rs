//! The dies. Each does one operation at a time, in the order queued, and holds its channel only
//! while data moves. A collection is one operation, or one for each step if it is preemptive.

use std::collections::VecDeque;

use super::resources::Event;
use super::{Flash, Host, Tag};
use crate::cache::EntryId;
use crate::ftl::{Step, Urgency};
use crate::units::{DieId, Nanos};

#[derive(Clone, Copy, Debug)]
pub(super) enum Operation {
    /// Reads `pages` of one unit, of which the host wants `bytes`.
    Read {
        tag: Tag,
        pages: u32,
        bytes: u32,
    },
    /// Reads the page that a partial write is merged with.
    Merge(EntryId),
    /// Programs the entries in [`Die::program`].
    Program,
    Collect,
}

pub(super) struct Die {
    channel: usize,
    queue: VecDeque<Operation>,
    current: Option<Operation>,
    /// Pages that cross the channel once they are sensed.
    sensing: u32,
    /// The one unit from the host that is queued or being programmed.
    pub(super) program: VecDeque<EntryId>,
    /// Whether a collection is queued or under way, and its latest step.
    collecting: bool,
    step: Step,
    /// Whether it is among the hungry dies.
    listed: bool,
}

impl Die {
    pub(super) fn new(channel: usize) -> Self {
        Self {
            channel,
            queue: VecDeque::new(),
            current: None,
            sensing: 0,
            program: VecDeque::new(),
            collecting: false,
            step: Step::Erase,
            listed: true,
        }
    }
}

impl Flash {
    #[inline(always)]
    pub(super) fn enqueue(&mut self, die: DieId, operation: Operation) {
        match self.dies[die].current {
            Some(_) => self.dies[die].queue.push_back(operation),
            None => self.begin(die, operation),
        }
    }

    #[inline]
    pub(super) fn sensed(&mut self, id: DieId) {
        let die = &self.dies[id];
        let done =
            self.channels[die.channel].book(self.now, self.config.timing.transfer * die.sensing);
        self.calendar.add(Event::Transferred, done, id as u64);
    }

    #[inline]
    pub(super) fn operation_ended(&mut self, id: DieId, host: &mut impl Host) {
        let die = &self.dies[id];
        // The die counts as busy until the end, so that whatever comes up meanwhile is queued.
        match die.current.expect("only a busy die has a deadline") {
            Operation::Read { tag, bytes, .. } => self.send_to_host(tag, bytes.into()),
            Operation::Merge(entry) => {
                self.cache.transferred(entry);
                self.feed_dies();
            }
            Operation::Program => {
                self.programmed(id, host);
                self.review(id);
                self.wake_dies();
            }
            Operation::Collect => {
                let step = die.step;
                self.ftl.finish_step(id, step);
                match step {
                    Step::Erase => self.dies[id].collecting = false,
                    _ if self.config.gc.preemptive => self.enqueue(id, Operation::Collect),
                    _ => return self.begin(id, Operation::Collect),
                }
                self.review(id);
                self.wake_dies();
            }
        }
        self.begin_next(id);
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
                self.dies[die].program.extend(self.cache.take_unit(unit));
                self.enqueue(die, Operation::Program);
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
        matches!(self.dies[die].current, Some(Operation::Collect))
    }

    fn can_program(&self, id: DieId) -> bool {
        let die = &self.dies[id];
        let yields = || self.config.gc.preemptive && self.ftl.urgency(id) < Urgency::Forced;
        die.program.is_empty() && self.ftl.has_room(id) && (!die.collecting || yields())
    }

    /// Queues a forced collection if one is due, and lists the die if it can take a program.
    fn review(&mut self, die: DieId) {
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
        if let Some(operation) = self.dies[die].queue.pop_front() {
            self.begin(die, operation);
        } else if self.ftl.urgency(die) > Urgency::None {
            self.dies[die].collecting = true;
            self.begin(die, Operation::Collect);
        } else {
            self.dies[die].current = None;
        }
    }

    #[inline(always)]
    fn begin(&mut self, die: DieId, operation: Operation) {
        self.dies[die].current = Some(operation);
        match operation {
            Operation::Read { pages, .. } => self.begin_sense(die, pages),
            Operation::Merge(_) => self.begin_sense(die, 1),
            Operation::Program => self.begin_program(die),
            Operation::Collect => self.begin_step(die),
        }
    }

    fn begin_step(&mut self, die: DieId) {
        self.dies[die].step = self.ftl.begin_step(die);
        match self.dies[die].step {
            Step::Read(pages) => self.begin_sense(die, pages),
            Step::Program => self.begin_program(die),
            Step::Erase => {
                self.calendar.add(Event::Erased, self.now + self.config.timing.erase, die as u64)
            }
        }
    }

    #[inline(always)]
    fn begin_sense(&mut self, die: DieId, pages: u32) {
        self.dies[die].sensing = pages;
        let done = self.now + self.config.timing.read;
        // A transfer that takes no time needs no event.
        match self.config.timing.transfer {
            Nanos::ZERO => self.calendar.add(Event::Transferred, done, die as u64),
            _ => self.calendar.add(Event::Sensed, done, die as u64),
        }
    }

    fn begin_program(&mut self, die: DieId) {
        let transfer = self.config.timing.transfer * self.ftl.layout.unit_pages;
        let loaded = self.channels[self.dies[die].channel].book(self.now, transfer);
        self.calendar.add(Event::Programmed, loaded + self.config.timing.program, die as u64);
    }
}
