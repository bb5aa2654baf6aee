//! What is left of a die's last read, which the next one need not fetch again.

use super::pace::Pace;
use crate::units::{Nanos, PhysicalPage};

/// No page or unit has this number.
const NOTHING: u32 = u32::MAX;

/// A die's page register holds the unit that it last sensed, until the die senses another, programs
/// or erases. The controller keeps the 4 KiB that last came from it for as long.
#[derive(Clone, Copy)]
pub(super) struct Register {
    unit: u32,
    transferred: u32,
}

impl Register {
    pub(super) const EMPTY: Self = Self { unit: NOTHING, transferred: NOTHING };

    pub(super) fn holds(&self, pace: &Pace, place: PhysicalPage) -> bool {
        self.unit == pace.unit_of(place)
    }

    /// Reads `pages` of the unit that `place` is in. Returns the time to sense them, and how many
    /// must cross the channel.
    #[inline(always)]
    pub(super) fn read(&mut self, pace: &Pace, place: PhysicalPage, pages: u32) -> (Nanos, u32) {
        let transferred = if pages == 1 { place.0 } else { NOTHING };
        let before = std::mem::replace(self, Self { unit: pace.unit_of(place), transferred });
        if before.unit != self.unit {
            return (pace.sense(place), pages);
        }
        (Nanos::ZERO, if pages == 1 && before.transferred == place.0 { 0 } else { pages })
    }
}
