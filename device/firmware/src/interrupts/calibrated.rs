//! The adaptive policy, but at once where the host has said that it waits: Algorithm 2 of the
//! same paper.

use flashrig_flash::Nanos;

use super::adaptive::Adaptive;
use super::{Completion, Mark, Policy, Settings};

pub(super) struct Calibrated {
    adaptive: Adaptive,
    /// When the host must be told of all that has completed. An interrupt before then is for
    /// urgent completions alone.
    all_due: Nanos,
}

impl Default for Calibrated {
    fn default() -> Self {
        Self { adaptive: Adaptive::default(), all_due: Nanos::NEVER }
    }
}

impl Policy for Calibrated {
    fn completed(&mut self, completion: Completion, settings: &Settings) -> Nanos {
        let (now, burst_ends) = (completion.at, self.adaptive.completed(completion, settings));
        let others_wait = self.all_due != Nanos::NEVER;
        self.all_due = match completion.mark {
            _ if self.all_due <= now => self.all_due,
            Mark::None => burst_ends,
            Mark::Urgent if settings.out_of_order && others_wait => burst_ends,
            _ => now,
        };
        if completion.mark == Mark::Urgent { now } else { self.all_due }
    }

    fn raised(&mut self, now: Nanos) -> Nanos {
        if self.all_due <= now {
            *self = Self::default();
        }
        self.all_due
    }
}
