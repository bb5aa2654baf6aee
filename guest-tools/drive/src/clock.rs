//! The time that a host passes to its drives.

use std::time::Instant;

use crate::Nanos;

/// Tells the time, and lets it pass.
pub trait Clock {
    /// The time since the clock was made.
    fn now(&mut self) -> Nanos;

    /// Returns at `time` at the latest. It may return earlier.
    fn wait_until(&mut self, time: Nanos);
}

/// Jumps from one event to the next, so a run does not depend on the machine.
#[derive(Debug, Default)]
pub struct VirtualClock(Nanos);

impl Clock for VirtualClock {
    #[inline]
    fn now(&mut self) -> Nanos {
        self.0
    }

    #[inline]
    fn wait_until(&mut self, time: Nanos) {
        self.0 = self.0.max(time);
    }
}

/// The host's monotonic clock. It never sleeps.
#[derive(Debug)]
pub struct RealClock(Instant);

impl Default for RealClock {
    fn default() -> Self {
        Self(Instant::now())
    }
}

impl Clock for RealClock {
    #[inline]
    fn now(&mut self) -> Nanos {
        Nanos(self.0.elapsed().as_nanos() as u64)
    }

    #[inline]
    fn wait_until(&mut self, _: Nanos) {
        std::hint::spin_loop();
    }
}
