//! No coalescing, whatever the host asks for.

use flashrig_flash::Nanos;
use flashrig_nvme::features::InterruptCoalescing;

use super::Policy;

pub(super) struct AtOnce;

impl Policy for AtOnce {
    fn completed(&mut self, now: Nanos, _: InterruptCoalescing) -> Nanos {
        now
    }

    fn raised(&mut self) {}
}
