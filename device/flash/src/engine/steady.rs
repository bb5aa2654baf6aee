//! The steady state of whatever load comes.
//!
//! A load that leaves the dies no idle time holds their free blocks at the forced watermark. A
//! lighter one holds them at the background watermark. A drive that starts at the wrong one
//! collects too little or too much until it has crossed the gap, which grows with its capacity.
//!
//! So preconditioning ends at the forced watermark, with background collection switched off, and
//! the first collections show which load it is. Under a light one the dies then catch up: they do
//! the background collection that this load would have done long ago. That is the last part of
//! preconditioning, so it takes no time and is in no counter.

use super::Flash;
use super::calendar::{Event, Timer};
use crate::ftl::Step;
use crate::units::{DieId, Nanos, PhysicalPage};

/// A load is light if it leaves one die in so many idle.
const LIGHT_LOAD: usize = 12;
/// The dies are counted at least so often, each time that one has made room.
const FEWEST_COUNTS: usize = 4;
/// Catching up frees one block at this interval, so that a caller on the real clock keeps its time.
const CATCH_UP_INTERVAL: Nanos = Nanos::micros(100);

pub(super) enum Adaptation {
    /// The dies have been counted so often, and so many were idle in all.
    Observing {
        counts: usize,
        idle: usize,
    },
    CatchingUp {
        next: DieId,
    },
    Done,
}

impl Flash {
    /// Call it when every die has just enough free blocks not to be forced to collect.
    pub(crate) fn await_load(&mut self) {
        self.ftl.set_background_watermarks(self.ftl.layout.forced);
        self.adaptation = Adaptation::Observing { counts: 0, idle: 0 };
        if !self.gc_takes_time {
            self.assume_light_load();
        }
    }

    /// Call it when a die has ended a collection, and has been given its next work if there is any.
    pub(super) fn observe_load(&mut self, die: DieId) {
        let Adaptation::Observing { counts, idle } = &mut self.adaptation else { return };
        if self.dies[die].collecting {
            return;
        }
        *counts += 1;
        *idle += self.dies.iter().filter(|other| other.current.is_none()).count();
        *idle += usize::from(self.dies[die].queue.is_empty());
        if *counts < FEWEST_COUNTS.max(self.dies.len() / 4) {
            return;
        }
        if *idle * LIGHT_LOAD >= *counts * self.dies.len() {
            self.adaptation = Adaptation::CatchingUp { next: 0 };
            self.calendar.add(Event::Timer, self.now, Timer::CatchUp.subject());
        } else {
            self.ftl.set_background_watermarks(self.ftl.layout.background);
            self.adaptation = Adaptation::Done;
            self.review_all_dies();
        }
    }

    pub(super) fn catch_up_next_die(&mut self) {
        let Adaptation::CatchingUp { next } = self.adaptation else { return };
        let mut turns = (next..self.dies.len()).chain(0..next);
        if !turns.clone().any(|die| self.ftl.is_behind(die)) {
            self.adaptation = Adaptation::Done;
            return;
        }
        if let Some(die) = turns.find(|&die| self.ftl.is_behind(die) && !self.dies[die].collecting)
        {
            self.ftl.catch_up_one_block(die);
            self.adaptation = Adaptation::CatchingUp { next: die + 1 };
        }
        self.calendar.add(Event::Timer, self.now + CATCH_UP_INTERVAL, Timer::CatchUp.subject());
    }

    /// Catches up at once, for a drive that will rest, or that relies on the gap between its
    /// watermarks as windows do.
    pub(super) fn assume_light_load(&mut self) {
        if matches!(self.adaptation, Adaptation::Done) {
            return;
        }
        for die in 0..self.dies.len() {
            while self.ftl.is_behind(die) {
                self.ftl.catch_up_one_block(die);
                // That has finished any collection, so a step under way has only its time left.
                self.dies[die].step = Step::Read(PhysicalPage(0), 0);
            }
        }
        self.adaptation = Adaptation::Done;
        self.review_all_dies();
    }
}
