//! Standard coalescing: wait for a number of completions, but no longer than a time after the
//! first. The host sets both. Until it does, the profile's apply, which may be finer.

use flashrig_flash::Nanos;

use super::{Completion, Policy, Settings};

#[derive(Default)]
pub(super) struct Coalescing {
    waiting: u32,
    due: Nanos,
}

impl Policy for Coalescing {
    fn completed(&mut self, completion: Completion, settings: &Settings) -> Nanos {
        let (time, threshold) = match completion.coalescing {
            unset if unset.into_bits() == 0 => (settings.timeout, settings.threshold),
            set => (Nanos::micros(100) * set.time().into(), u32::from(set.thr()) + 1),
        };
        if self.waiting == 0 {
            self.due = completion.at + time;
        }
        self.waiting += 1;
        if self.waiting >= threshold {
            self.due = self.due.min(completion.at);
        }
        self.due
    }

    fn raised(&mut self, _: Nanos) -> Nanos {
        self.waiting = 0;
        Nanos::NEVER
    }
}
