//! How long a caller may leave the flash alone without missing a completion.

use super::Flash;
use super::calendar::Event;
use super::dies::Operation;
use crate::units::{DieId, Nanos};

impl Flash {
    /// No request completes before this time, unless another is submitted. It is often later than
    /// [`Self::next_deadline`], and a caller that waits for it changes no result.
    pub fn earliest_completion(&self) -> Nanos {
        use Event::*;
        let others = [Returned, Timer, Programmed, Erased, Arrived, Decoded];
        let firsts = others.into_iter().filter_map(|kind| self.calendar.events(kind).next());
        let mut earliest = firsts.map(|(at, _)| at).fold(Nanos::NEVER, Nanos::min);
        for kind in [Transferred, Sensed] {
            for (at, die) in self.calendar.events(kind) {
                if at >= earliest {
                    break;
                }
                earliest = earliest.min(at + self.least_after(kind, die as DieId));
            }
        }
        earliest
    }

    /// The least time from a die's event to a completion that follows from it.
    fn least_after(&self, kind: Event, die: DieId) -> Nanos {
        let die = &self.dies[die];
        match die.current {
            // A suspended program may have next to nothing left.
            Some(Operation::Read { bytes, .. }) if die.interruptible.is_none() => {
                let pages = if kind == Event::Sensed { die.sensing } else { 0 };
                // Later reads follow this one on the link. A write needs a program first.
                let then = self.to_host.time(bytes.into()).min(self.pace.shortest_program());
                self.pace.transfer * pages + then
            }
            _ => Nanos::ZERO,
        }
    }
}
