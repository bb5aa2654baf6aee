//! Standard coalescing: wait for a number of completions, but no longer than a time after the
//! first. Both are zero until the host sets them.

use flashrig_flash::Nanos;
use flashrig_nvme::features::InterruptCoalescing;

use super::Policy;

#[derive(Default)]
pub(super) struct Coalescing {
    waiting: u32,
    due: Nanos,
}

impl Policy for Coalescing {
    fn completed(&mut self, now: Nanos, coalescing: InterruptCoalescing) -> Nanos {
        if self.waiting == 0 {
            self.due = now + Nanos::micros(100) * coalescing.time().into();
        }
        self.waiting += 1;
        if self.waiting > coalescing.thr().into() {
            self.due = self.due.min(now);
        }
        self.due
    }

    fn raised(&mut self) {
        self.waiting = 0;
    }
}
