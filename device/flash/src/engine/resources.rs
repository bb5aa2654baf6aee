//! The parts that work takes turns on, and the order in which their turns end.

use std::collections::VecDeque;

use crate::units::{DieId, Nanos, PAGE};

/// Something that serves one piece of work at a time, in the order asked.
#[derive(Clone, Default)]
pub(super) struct Serial {
    free_at: Nanos,
}

impl Serial {
    /// Takes the next turn, and returns its end.
    pub(super) fn book(&mut self, now: Nanos, length: Nanos) -> Nanos {
        self.free_at = self.free_at.max(now) + length;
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

    pub(super) fn book(&mut self, now: Nanos, bytes: u64) -> Nanos {
        // Nearly every transfer is a page, which spares it a division.
        let time =
            if bytes == PAGE as u64 { self.page_time } else { link_time(bytes, self.bandwidth) };
        self.serial.book(now, time)
    }
}

fn link_time(bytes: u64, bandwidth: Option<u64>) -> Nanos {
    bandwidth.map_or(Nanos::ZERO, |rate| Nanos((bytes * 1_000_000_000 + rate / 2) / rate))
}

/// Events that are scheduled in the order of their times, as the turns of a [`Serial`] are.
pub(super) struct Timeline<T> {
    events: VecDeque<(Nanos, T)>,
    next: Nanos,
}

impl<T> Timeline<T> {
    pub(super) fn new(capacity: usize) -> Self {
        Self { events: VecDeque::with_capacity(capacity), next: Nanos::NEVER }
    }

    pub(super) fn next(&self) -> Nanos {
        self.next
    }

    pub(super) fn push(&mut self, at: Nanos, event: T) {
        debug_assert!(self.events.back().is_none_or(|last| last.0 <= at));
        self.next = self.next.min(at);
        self.events.push_back((at, event));
    }

    pub(super) fn pop(&mut self) -> T {
        let (_, event) = self.events.pop_front().expect("an event is due");
        self.next = self.events.front().map_or(Nanos::NEVER, |first| first.0);
        event
    }
}

/// Each die's one deadline, in a tournament tree: an update has no branch to mispredict.
pub(super) struct Deadlines {
    /// Time in the upper half and die in the lower. Node `n` is the least of `2n` and `2n + 1`.
    nodes: Vec<u128>,
}

impl Deadlines {
    pub(super) fn new(dies: usize) -> Self {
        Self { nodes: vec![u128::MAX; 2 * dies.next_power_of_two()] }
    }

    pub(super) fn next(&self) -> (Nanos, DieId) {
        (Nanos((self.nodes[1] >> 64) as u64), self.nodes[1] as DieId)
    }

    pub(super) fn set(&mut self, die: DieId, at: Nanos) {
        let mut node = self.nodes.len() / 2 + die;
        let mut least = u128::from(at.0) << 64 | die as u128;
        self.nodes[node] = least;
        while node > 1 {
            least = least.min(self.nodes[node ^ 1]);
            node /= 2;
            self.nodes[node] = least;
        }
    }
}
