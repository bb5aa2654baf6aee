//! One interrupt for each burst: Algorithm 1 of "Optimizing Storage Performance with Calibrated
//! Interrupts" (Tai, Smolyar, Wei and Tsafrir, 2022).

use flashrig_flash::Nanos;

use super::{Completion, Policy, Settings};

#[derive(Default)]
pub(super) struct Adaptive {
    coalesced: u32,
}

impl Policy for Adaptive {
    fn completed(&mut self, completion: Completion, settings: &Settings) -> Nanos {
        self.coalesced += 1;
        if self.coalesced >= settings.threshold {
            completion.at
        } else {
            completion.at + settings.quiet
        }
    }

    fn raised(&mut self, _: Nanos) -> Nanos {
        self.coalesced = 0;
        Nanos::NEVER
    }
}
