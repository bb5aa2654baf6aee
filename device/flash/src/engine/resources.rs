//! The parts that work takes turns on.

use crate::units::{Nanos, PAGE};

/// Something that serves one piece of work at a time, in the order asked.
#[derive(Clone, Default)]
pub(super) struct Serial {
    free_at: Nanos,
}

impl Serial {
    /// Takes the next turn, and returns its end.
    #[inline]
    pub(super) fn book(&mut self, now: Nanos, length: Nanos) -> Nanos {
        self.free_at = self.free_at.max(now) + length;
        self.free_at
    }

    pub(super) fn free_at(&self) -> Nanos {
        self.free_at
    }
}

/// One direction of the host link.
pub(super) struct Link {
    serial: Serial,
    bandwidth: Option<u64>,
    page_time: Nanos,
}

impl Link {
    pub(super) fn new(bandwidth: Option<u64>) -> Self {
        Self { serial: Serial::default(), bandwidth, page_time: link_time(PAGE as u64, bandwidth) }
    }

    pub(super) fn set_bandwidth(&mut self, bandwidth: Option<u64>) {
        *self = Self { serial: self.serial.clone(), ..Self::new(bandwidth) };
    }

    /// Takes the next turn, and returns its end and its length.
    #[inline]
    pub(super) fn book(&mut self, now: Nanos, bytes: u64) -> (Nanos, Nanos) {
        let time = self.time(bytes);
        (self.serial.book(now, time), time)
    }

    #[inline]
    pub(super) fn time(&self, bytes: u64) -> Nanos {
        // Nearly every transfer is a page, which spares it a division.
        if bytes == PAGE as u64 { self.page_time } else { link_time(bytes, self.bandwidth) }
    }
}

fn link_time(bytes: u64, bandwidth: Option<u64>) -> Nanos {
    bandwidth.map_or(Nanos::ZERO, |rate| Nanos((bytes * 1_000_000_000 + rate / 2) / rate))
}
