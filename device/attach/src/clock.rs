//! The drive's clock in real time: slowed by a factor, and standing still while the process does.

use std::time::{Duration, Instant};

use flashrig_flash::Nanos;

/// A turn of the loop never takes this long, so a debugger or a signal has stopped the process.
const STOP: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub(crate) struct Clock {
    /// Moves forward by the length of each stop.
    origin: Instant,
    last: Instant,
    slowdown: u32,
    pub(crate) stops: u64,
    pub(crate) stopped: Duration,
}

impl Clock {
    pub(crate) fn new(start: Instant, slowdown: u32) -> Self {
        Self { origin: start, last: start, slowdown, stops: 0, stopped: Duration::ZERO }
    }

    /// The drive's time at `wall`, when the caller meant to sleep for `slept` since it last asked.
    #[inline]
    pub(crate) fn at(&mut self, wall: Instant, slept: Duration) -> Nanos {
        let gap = wall - std::mem::replace(&mut self.last, wall);
        if gap > slept + STOP {
            self.origin += gap - slept;
            self.stopped += gap - slept;
            self.stops += 1;
        }
        let nanos = (wall - self.origin).as_nanos() as u64;
        Nanos(if self.slowdown == 1 { nanos } else { nanos / u64::from(self.slowdown) })
    }

    /// How long a span of the drive's time takes on the host.
    pub(crate) fn on_host(&self, span: Nanos) -> Duration {
        Duration::from_nanos(span.0.saturating_mul(self.slowdown.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stop_is_no_drive_time_and_a_sleep_is() {
        let (start, ms) = (Instant::now(), Duration::from_millis);
        let mut clock = Clock::new(start, 10);
        assert_eq!(clock.at(start + ms(10), ms(0)), Nanos(1_000_000));
        assert_eq!(clock.at(start + ms(60_010), ms(0)), Nanos(1_000_000));
        assert_eq!(clock.at(start + ms(60_410), ms(400)), Nanos(41_000_000));
        assert_eq!((clock.stops, clock.stopped), (1, ms(60_000)));
    }
}
