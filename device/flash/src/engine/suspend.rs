//! Program and erase suspension: a die sets the operation aside, serves reads, and goes on.

use std::ops::Range;

use super::Flash;
use super::calendar::Event;
use super::dies::Operation;
use super::register::Register;
use crate::config::Suspend;
use crate::units::{DieId, Nanos};

/// A program or an erase that reads may interrupt.
pub(super) struct Interruptible {
    operation: Operation,
    event: Event,
    /// When the cells are worked on. Its length is what is left of that.
    span: Range<Nanos>,
    reads_left: u32,
    is_suspended: bool,
}

impl Interruptible {
    pub(super) fn is_suspended_collection(&self) -> bool {
        self.is_suspended && matches!(self.operation, Operation::Collect)
    }

    /// None unless it would make way for one more read behind so many; then whether it has yet to
    /// be set aside.
    pub(super) fn makes_way(&self, waiting: usize) -> Option<bool> {
        (waiting < self.reads_left as usize).then_some(!self.is_suspended)
    }
}

impl Flash {
    /// Has the die's current operation work on the cells for `span`, and then end with `event`.
    pub(super) fn work_on_cells(&mut self, id: DieId, event: Event, span: Range<Nanos>) {
        self.dies[id].register = Register::EMPTY;
        self.calendar.add(event, span.end, id as u64);
        let least = if matches!(event, Event::Erased) { Suspend::Erase } else { Suspend::All };
        if self.config.timing.suspend >= least {
            let operation = self.dies[id].current.expect("the die is busy");
            let reads_left = self.config.timing.suspend_limit;
            let work = Interruptible { operation, event, span, reads_left, is_suspended: false };
            self.dies[id].interruptible = Some(work);
            self.try_suspension(id);
        }
    }

    /// Makes way for a waiting read, unless the operation would end as soon.
    pub(super) fn try_suspension(&mut self, id: DieId) {
        let die = &mut self.dies[id];
        let Some(work) = die.interruptible.as_mut().filter(|work| !work.is_suspended) else {
            return;
        };
        let at = self.now.max(work.span.start);
        let free_at = at + self.config.timing.suspend_time;
        if work.reads_left > 0
            && free_at < work.span.end
            && die.queue.iter().any(Operation::is_read)
        {
            (work.span.start, work.is_suspended) = (at, true);
            self.calendar.cancel(work.event, id as u64);
            self.calendar.add(Event::Transferred, free_at, id as u64);
            self.ftl.stats.suspensions += 1;
        }
    }

    #[inline(always)]
    pub(super) fn is_suspended(&self, id: DieId) -> bool {
        self.dies[id].interruptible.as_ref().is_some_and(|work| work.is_suspended)
    }

    /// Serves the next read of a suspension, or ends it.
    pub(super) fn continue_suspension(&mut self, id: DieId) {
        let die = &mut self.dies[id];
        let work = die.interruptible.as_mut().expect("it is suspended");
        let place = die.queue.iter().position(Operation::is_read).filter(|_| work.reads_left > 0);
        if let Some(read) = place.and_then(|place| die.queue.remove(place)) {
            work.reads_left -= 1;
            return self.begin(id, read);
        }
        work.span = self.now..self.now + (work.span.end - work.span.start);
        work.is_suspended = false;
        self.calendar.add(work.event, work.span.end, id as u64);
        let operation = work.operation;
        die.register = Register::EMPTY;
        die.switch_to(Some(operation), self.now);
    }
}
