//! Storm protection: an interrupt waits until the moving average of the gaps between interrupts
//! can take it without falling below the gap of the highest rate. Bursts pass, and no interrupt
//! waits longer than that gap.

use flashrig_flash::Nanos;

/// The weight of the newest gap, as in the paper on calibrated interrupts.
const WEIGHT: f64 = 1.0 / 128.0;
/// A pause counts as this many least gaps at most, or it would pay for a long storm.
const LONGEST: f64 = 2.0;

pub(super) struct Limiter {
    /// In least gaps, and never below 1.
    average: f64,
    last: Option<Nanos>,
}

impl Default for Limiter {
    fn default() -> Self {
        Self { average: LONGEST, last: None }
    }
}

impl Limiter {
    /// When the next interrupt may come.
    pub(super) fn earliest(&self, max_rate: u32) -> Nanos {
        let Some(last) = self.last else { return Nanos::ZERO };
        let gaps = (1.0 - (1.0 - WEIGHT) * self.average) / WEIGHT;
        last + Nanos((gaps * 1e9 / f64::from(max_rate)).ceil() as u64)
    }

    pub(super) fn raised(&mut self, now: Nanos, max_rate: u32) {
        let Some(last) = self.last.replace(now) else { return };
        let gaps = (now.max(last) - last).0 as f64 * f64::from(max_rate) / 1e9;
        self.average = ((1.0 - WEIGHT) * self.average + WEIGHT * gaps.min(LONGEST)).max(1.0);
    }
}
