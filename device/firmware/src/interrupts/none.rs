//! No coalescing, whatever the host asks for.

use flashrig_flash::Nanos;

use super::{Completion, Policy, Settings};

pub(super) struct AtOnce;

impl Policy for AtOnce {
    fn completed(&mut self, completion: Completion, _: &Settings) -> Nanos {
        completion.at
    }

    fn raised(&mut self, _: Nanos) -> Nanos {
        Nanos::NEVER
    }
}
