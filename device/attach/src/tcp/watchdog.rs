//! Time limits for hosts, on the drive's clock.
//!
//! That clock is slowed with the guest and stands still at a breakpoint. Reading it wakes the
//! runner, so it is first read when the limit has passed on the host's clock, and the limit starts
//! again from there. A silent host so gets twice its time.

use std::io;
use std::time::{Duration, Instant};

use flashrig_firmware::Firmware;
use flashrig_flash::Nanos;

use super::Target;

pub(super) struct Watchdog {
    /// Zero for none.
    limit: Duration,
    fed: Instant,
    suspected: Option<Nanos>,
}

impl Watchdog {
    pub(super) fn new(limit: Duration) -> Self {
        Self { limit, fed: Instant::now(), suspected: None }
    }

    /// The keep-alive timer that a host has asked for, rounded up as Identify says.
    pub(super) fn keep_alive(milliseconds: u32) -> Self {
        let step = u64::from(Firmware::KEEP_ALIVE_STEP_MS);
        Self::new(Duration::from_millis(u64::from(milliseconds).next_multiple_of(step)))
    }

    pub(super) fn milliseconds(&self) -> u32 {
        self.limit.as_millis().try_into().unwrap_or(u32::MAX)
    }

    pub(super) fn feed(&mut self) {
        *self = Self::new(self.limit);
    }

    pub(super) fn has_expired(&mut self, target: &Target) -> io::Result<bool> {
        if self.limit.is_zero() || self.fed.elapsed() < self.limit {
            return Ok(false);
        }
        let now = target.with_drive(0, |drive| drive.now())?;
        Ok(Duration::from_nanos((now - *self.suspected.get_or_insert(now)).0) >= self.limit)
    }
}
