//! The parts that work takes turns on, and the order in which their turns end.

use std::collections::VecDeque;
use std::hint::select_unpredictable;

use crate::units::{Nanos, PAGE};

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
    pub(super) fn book(&mut self, now: Nanos, bytes: u64) -> (Nanos, Nanos) {
        // Nearly every transfer is a page, which spares it a division.
        let time =
            if bytes == PAGE as u64 { self.page_time } else { link_time(bytes, self.bandwidth) };
        (self.serial.book(now, time), time)
    }
}

fn link_time(bytes: u64, bandwidth: Option<u64>) -> Nanos {
    bandwidth.map_or(Nanos::ZERO, |rate| Nanos((bytes * 1_000_000_000 + rate / 2) / rate))
}

/// A kind of event. Of two at the same time, the kind that is listed first goes first.
#[derive(Clone, Copy)]
pub(super) enum Event {
    /// The last of a read has crossed the link; by tag.
    Returned,
    /// Sensed pages have crossed the channel, or an operation is set aside; by die.
    Transferred,
    /// By die.
    Sensed,
    /// Collections may go on; with no subject.
    Opened,
    /// By die.
    Programmed,
    /// By die.
    Erased,
    /// A page of a write has crossed the link; by tag.
    Arrived,
    /// The firmware has had its turn at a command; by tag.
    Decoded,
}

const KINDS: usize = Event::Decoded as usize + 1;

/// What is yet to happen. Events of one kind take about equally long, so they are scheduled nearly
/// in order, and a list for each kind is much cheaper than one heap.
pub(super) struct Calendar {
    lists: [VecDeque<(Nanos, u64)>; KINDS],
    firsts: [Nanos; KINDS],
}

impl Calendar {
    pub(super) fn new() -> Self {
        Self { lists: Default::default(), firsts: [Nanos::NEVER; KINDS] }
    }

    #[inline(always)]
    pub(super) fn next(&self) -> (Nanos, Event) {
        let earlier = |a: (Nanos, Event), b: (Nanos, Event)| select_unpredictable(b.0 < a.0, b, a);
        let pair = |a: Event, b: Event| {
            earlier((self.firsts[a as usize], a), (self.firsts[b as usize], b))
        };
        // As a tree, because this is on the path from each event to the next.
        let reads =
            earlier(pair(Event::Returned, Event::Transferred), pair(Event::Sensed, Event::Opened));
        let rest =
            earlier(pair(Event::Programmed, Event::Erased), pair(Event::Arrived, Event::Decoded));
        earlier(reads, rest)
    }

    #[inline(always)]
    pub(super) fn add(&mut self, kind: Event, at: Nanos, subject: u64) {
        let (list, first) = (&mut self.lists[kind as usize], &mut self.firsts[kind as usize]);
        *first = at.min(*first);
        if list.back().is_none_or(|last| last.0 <= at) {
            list.push_back((at, subject));
        } else {
            list.insert(list.partition_point(|event| event.0 <= at), (at, subject));
        }
    }

    /// The time of a subject's event of a kind.
    pub(super) fn find(&self, kind: Event, subject: u64) -> Option<Nanos> {
        self.lists[kind as usize].iter().find(|event| event.1 == subject).map(|event| event.0)
    }

    /// Removes a subject's event of a kind.
    pub(super) fn cancel(&mut self, kind: Event, subject: u64) {
        let list = &mut self.lists[kind as usize];
        list.retain(|event| event.1 != subject);
        self.firsts[kind as usize] = list.front().map_or(Nanos::NEVER, |first| first.0);
    }

    /// Removes the first event of a kind, and returns its subject.
    #[inline(always)]
    pub(super) fn take(&mut self, kind: Event) -> u64 {
        let list = &mut self.lists[kind as usize];
        let (_, subject) = list.pop_front().expect("an event is due");
        self.firsts[kind as usize] = list.front().map_or(Nanos::NEVER, |first| first.0);
        subject
    }
}
