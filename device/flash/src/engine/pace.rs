//! What the dies and channels take for each operation.

use crate::config::{Layout, Timing};
use crate::units::{Divisor, Nanos, PhysicalPage};

pub(super) struct Pace {
    pub(super) erase: Nanos,
    pub(super) transfer: Nanos,
    /// By page type.
    sense: [Nanos; 3],
    program: [Nanos; 3],
    /// None if there is one type.
    types: Option<Divisor>,
    block_pages: Divisor,
    unit_pages: Divisor,
}

impl Pace {
    pub(super) fn new(timing: &Timing, layout: &Layout) -> Self {
        let on = u32::from(timing.nand_delay);
        let by_type = |mean: Nanos, spread: f64| {
            let step = Nanos((mean.0 as f64 * spread).round() as u64);
            let times = match timing.cell_bits {
                1 => [mean; 3],
                2 => [mean - step, mean + step, mean],
                _ => [mean - step, mean, mean + step],
            };
            times.map(|time| time * on)
        };
        Self {
            erase: timing.erase * on,
            transfer: timing.transfer * on,
            sense: by_type(timing.read, timing.read_spread),
            program: by_type(timing.program, timing.program_spread),
            types: (timing.cell_bits > 1).then(|| Divisor::new(timing.cell_bits)),
            block_pages: Divisor::new(layout.block_pages),
            unit_pages: Divisor::new(layout.unit_pages),
        }
    }

    #[inline(always)]
    pub(super) fn sense(&self, place: PhysicalPage) -> Nanos {
        self.sense[self.type_of(place)]
    }

    pub(super) fn program(&self, place: PhysicalPage) -> Nanos {
        self.program[self.type_of(place)]
    }

    /// The mean time to sense, and to program.
    pub(super) fn mean(&self) -> (Nanos, Nanos) {
        let mean = |times: &[Nanos; 3]| Nanos(times.iter().map(|time| time.0).sum::<u64>() / 3);
        (mean(&self.sense), mean(&self.program))
    }

    pub(super) fn shortest_program(&self) -> Nanos {
        self.program[0]
    }

    /// Those of the slowest type of page.
    pub(super) fn longest(&self) -> (Nanos, Nanos) {
        (self.sense[1].max(self.sense[2]), self.program[1].max(self.program[2]))
    }

    /// The number of the program unit that a page is in.
    #[inline(always)]
    pub(super) fn unit_of(&self, place: PhysicalPage) -> u32 {
        self.unit_pages.divide(place.0).0
    }

    #[inline(always)]
    fn type_of(&self, place: PhysicalPage) -> usize {
        let Some(types) = self.types else { return 0 };
        let (unit, _) = self.unit_pages.divide(self.block_pages.divide(place.0).1);
        types.divide(unit).1 as usize
    }
}
