//! When the dies may collect. A collection pauses between two steps, and starts none that could
//! end too late, unless its die is down to the forced watermark.

use super::Flash;
use super::calendar::{Event, Timer};
use crate::config::Suspend;
use crate::ftl::Urgency;
use crate::units::{DieId, Nanos};

/// When garbage collection may run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Permit {
    /// At any time.
    Always,
    /// At none.
    Never,
    /// From `start` on, in one of each `turns` windows. Until then the permit before it holds.
    Windows {
        /// When turn 0 first begins.
        start: Nanos,
        /// Of each window; more than zero.
        length: Nanos,
        /// The windows in a cycle.
        turns: u32,
        /// This drive's; less than `turns`.
        turn: u32,
    },
}

impl Permit {
    fn start(self) -> Nanos {
        if let Self::Windows { start, .. } = self { start } else { Nanos::ZERO }
    }

    /// The start and the end of the first span of collecting that ends after `now`.
    fn span(self, now: Nanos) -> (Nanos, Nanos) {
        match self {
            Self::Always => (Nanos::ZERO, Nanos::NEVER),
            Self::Never => (Nanos::NEVER, Nanos::NEVER),
            Self::Windows { start, length, turns, turn } => {
                let (current, turns) = (now.0.saturating_sub(start.0) / length.0, u64::from(turns));
                let own = current + (u64::from(turn) + turns - current % turns) % turns;
                let opens = start.0.saturating_add(own.saturating_mul(length.0));
                (Nanos(opens), Nanos(opens.saturating_add(length.0)))
            }
        }
    }
}

pub(super) struct Gate {
    before: Permit,
    permit: Permit,
    /// The opening that the calendar has.
    awaited: Nanos,
}

impl Gate {
    pub(super) const OPEN: Self =
        Self { before: Permit::Always, permit: Permit::Always, awaited: Nanos::NEVER };

    pub(super) fn span(&self, now: Nanos) -> (Nanos, Nanos) {
        let (change, (opens, closes)) = (self.permit.start(), self.before.span(now));
        if now.max(opens) < change { (opens, closes.min(change)) } else { self.permit.span(now) }
    }
}

impl Flash {
    /// Limits garbage collection from `now` until the next call or power cut. A step that is under
    /// way goes on to its end. Collections that take no time know no limit.
    pub fn permit_gc(&mut self, now: Nanos, permit: Permit) {
        if permit != Permit::Always {
            self.assume_light_load();
        }
        let Gate { before, permit: last, .. } = self.gate;
        let before = if last.start() <= now { last } else { before };
        self.gate = Gate { before, permit, awaited: Nanos::NEVER };
        self.open_by(now.max(self.now));
    }

    /// The start and the end of the time for collecting that holds `now`, or else comes next.
    pub fn gc_window(&self, now: Nanos) -> (Nanos, Nanos) {
        self.gate.span(now)
    }

    pub(super) fn opened(&mut self) {
        self.gate.awaited = Nanos::NEVER;
        self.review_all_dies();
    }

    /// Whether the die has a next step, and may start it at `at`.
    #[inline]
    pub(super) fn may_step(&self, die: DieId, at: Nanos) -> bool {
        match self.ftl.urgency(die) {
            Urgency::None => false,
            Urgency::Background => self.step_fits(die, at),
            Urgency::Forced => true,
        }
    }

    #[inline]
    pub(super) fn step_fits(&self, die: DieId, at: Nanos) -> bool {
        self.gate.permit == Permit::Always || {
            let (opens, closes) = self.gate.span(at);
            opens <= at && at + self.longest_step(die) <= closes
        }
    }

    /// Has the dies look again when a window opens that is long enough for this one's next step.
    /// Waking for the others would never end, and a host can make a million of them a second.
    pub(super) fn await_window(&mut self, die: DieId) {
        let (change, current) = (self.gate.permit.start(), self.gate.span(self.now));
        let (opens, closes) =
            if current.0 > self.now { current } else { self.gate.span(current.1) };
        if closes - opens >= self.longest_step(die) {
            self.open_by(opens);
        } else if change > self.now {
            self.open_by(change);
        }
    }

    /// Steps may have become short enough for the windows.
    pub(super) fn await_windows_anew(&mut self) {
        if self.gate.permit != Permit::Always {
            (0..self.dies.len()).for_each(|die| self.await_window(die));
        }
    }

    fn open_by(&mut self, time: Nanos) {
        if time < self.gate.awaited {
            self.gate.awaited = time;
            self.calendar.cancel(Event::Timer, Timer::Window.subject());
            self.calendar.add(Event::Timer, time, Timer::Window.subject());
        }
    }

    /// The most that the die's next step can take: each die of its channel may have a transfer
    /// waiting, and reads may suspend it as often as they are allowed to.
    fn longest_step(&self, die: DieId) -> Nanos {
        let (timing, pace) = (&self.config.timing, &self.pace);
        let channel = pace.transfer * self.ftl.layout.unit_pages * self.config.geometry.dies;
        let (sense, program) = pace.longest();
        let suspended = (timing.suspend_time + sense + channel).0;
        let suspended = |least| match timing.suspend >= least {
            true => Nanos(suspended.saturating_mul(timing.suspend_limit.into()).min(1 << 62)),
            false => Nanos::ZERO,
        };
        let copy = channel + sense.max(program + suspended(Suspend::All));
        let erase = pace.erase + suspended(Suspend::Erase);
        match self.ftl.left_to_collect(die) {
            Some((0, 0)) => erase,
            // The host may yet replace what is unread, but not before this step starts.
            Some(_) => copy,
            None => copy.max(erase),
        }
    }
}
