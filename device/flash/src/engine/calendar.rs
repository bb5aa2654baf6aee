//! What is yet to happen, in the order of time.
//!
//! Events of one kind take about equally long, so they are scheduled nearly in order, and a list
//! for each kind is much cheaper than one heap. Which list is next, and whether it then is empty,
//! is close to random, so neither takes a branch.

use super::Tag;
use crate::units::Nanos;

/// A kind of event. Of two at the same time, the kind that is listed first goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Event {
    /// The last of a read has crossed the link; by tag.
    Returned,
    /// Sensed pages have crossed the channel, or an operation is set aside; by die.
    Transferred,
    /// By die.
    Sensed,
    /// A wait has ended; by [`Timer`].
    Timer,
    /// By die.
    Programmed,
    /// By die.
    Erased,
    /// A page of a write has crossed the link; by tag.
    Arrived,
    /// The firmware has had its turn at a command; by tag.
    Decoded,
}

/// What an [`Event::Timer`] is for. These are rare, so they share one list.
#[derive(Clone, Copy)]
pub(super) enum Timer {
    /// A request that was submitted ahead of its time arrives.
    Request(Tag),
    /// A window opens in which the dies may collect.
    Window,
    /// A partly written page has waited long enough for its other sectors.
    Hold,
    /// A preconditioned drive frees its next block for a light load.
    CatchUp,
}

impl Timer {
    const FIRST_WITHOUT_TAG: u64 = 1 << Tag::BITS;

    pub(super) fn subject(self) -> u64 {
        match self {
            Self::Request(tag) => tag.into(),
            Self::Window => Self::FIRST_WITHOUT_TAG,
            Self::Hold => Self::FIRST_WITHOUT_TAG + 1,
            Self::CatchUp => Self::FIRST_WITHOUT_TAG + 2,
        }
    }

    pub(super) fn of_subject(subject: u64) -> Self {
        match subject.checked_sub(Self::FIRST_WITHOUT_TAG) {
            None => Self::Request(subject as Tag),
            Some(0) => Self::Window,
            Some(1) => Self::Hold,
            Some(_) => Self::CatchUp,
        }
    }
}

const KINDS: [Event; 8] = {
    use Event::*;
    [Returned, Transferred, Sensed, Timer, Programmed, Erased, Arrived, Decoded]
};

/// A rank cannot tell times apart from here on, which is after 73 years.
const FAR: u64 = u64::MAX / KINDS.len() as u64;

/// One number that orders events by time, and then by kind.
#[inline(always)]
fn rank(at: Nanos, kind: Event) -> u64 {
    at.0.min(FAR) * KINDS.len() as u64 + kind as u64
}

impl Event {
    /// An index into [`KINDS`] would cost a load.
    #[inline(always)]
    fn of_rank(rank: u64) -> Self {
        match rank % KINDS.len() as u64 {
            0 => KINDS[0],
            1 => KINDS[1],
            2 => KINDS[2],
            3 => KINDS[3],
            4 => KINDS[4],
            5 => KINDS[5],
            6 => KINDS[6],
            _ => KINDS[7],
        }
    }
}

/// Times and subjects in order, followed by an entry at [`Nanos::NEVER`].
struct List {
    /// A power of two long. The indexes only grow, and wrap around it.
    ring: Vec<(Nanos, u64)>,
    head: usize,
    end: usize,
}

impl List {
    fn new() -> Self {
        Self { ring: vec![(Nanos::NEVER, 0); 8], head: 0, end: 0 }
    }

    #[inline(always)]
    fn first(&self) -> (Nanos, u64) {
        self.ring[self.head & (self.ring.len() - 1)]
    }

    fn iter(&self) -> impl Iterator<Item = (Nanos, u64)> {
        (self.head..self.end).map(|index| self.ring[index & (self.ring.len() - 1)])
    }

    #[inline(always)]
    fn insert(&mut self, at: Nanos, subject: u64) {
        if self.end - self.head + 2 >= self.ring.len() {
            self.grow();
        }
        let (ring, mut place) = (&mut self.ring[..], self.end);
        let mask = ring.len().checked_sub(1).expect("the ring has entries");
        ring[(place + 1) & mask].0 = Nanos::NEVER;
        // What lies before the head has nearly always happened, so the first test decides.
        while ring[place.wrapping_sub(1) & mask].0 > at && place > self.head {
            ring[place & mask] = ring[(place - 1) & mask];
            place -= 1;
        }
        ring[place & mask] = (at, subject);
        self.end += 1;
    }

    #[cold]
    fn grow(&mut self) {
        let mut ring = Vec::from_iter(self.iter());
        (self.head, self.end) = (0, ring.len());
        ring.resize(2 * self.ring.len(), (Nanos::NEVER, 0));
        self.ring = ring;
    }

    fn remove(&mut self, subject: u64) {
        let (mask, end) = (self.ring.len() - 1, std::mem::replace(&mut self.end, self.head));
        for index in self.head..end {
            let event = self.ring[index & mask];
            self.ring[self.end & mask] = event;
            self.end += usize::from(event.1 != subject);
        }
        self.ring[self.end & mask].0 = Nanos::NEVER;
    }
}

pub(super) struct Calendar {
    lists: [List; KINDS.len()],
    /// The rank of each list's first event.
    ranks: [u64; KINDS.len()],
}

impl Calendar {
    pub(super) fn new() -> Self {
        Self {
            lists: KINDS.map(|_| List::new()),
            ranks: KINDS.map(|kind| rank(Nanos::NEVER, kind)),
        }
    }

    /// The next event's time and kind.
    #[inline(always)]
    pub(super) fn next(&self) -> (Nanos, Event) {
        // As a tree, because this is on the path from each event to the next.
        let [a, b, c, d, e, f, g, h] = self.ranks;
        let least = a.min(b).min(c.min(d)).min(e.min(f).min(g.min(h)));
        match least / KINDS.len() as u64 {
            FAR => self.next_of_the_far(),
            at => (Nanos(at), Event::of_rank(least)),
        }
    }

    #[cold]
    fn next_of_the_far(&self) -> (Nanos, Event) {
        let firsts = KINDS.map(|kind| (self.lists[kind as usize].first().0, kind));
        firsts.into_iter().min().expect("there are kinds")
    }

    #[inline(always)]
    pub(super) fn add(&mut self, kind: Event, at: Nanos, subject: u64) {
        let first = &mut self.ranks[kind as usize];
        *first = rank(at, kind).min(*first);
        self.lists[kind as usize].insert(at, subject);
    }

    /// The times and subjects of a kind's events, in order.
    pub(super) fn events(&self, kind: Event) -> impl Iterator<Item = (Nanos, u64)> {
        self.lists[kind as usize].iter()
    }

    /// The time of a subject's event of a kind.
    pub(super) fn find(&self, kind: Event, subject: u64) -> Option<Nanos> {
        self.events(kind).find(|event| event.1 == subject).map(|event| event.0)
    }

    /// Removes a subject's event of a kind.
    pub(super) fn cancel(&mut self, kind: Event, subject: u64) {
        let list = &mut self.lists[kind as usize];
        list.remove(subject);
        self.ranks[kind as usize] = rank(list.first().0, kind);
    }

    /// Removes the event that [`Self::next`] has named, and returns its subject.
    #[inline(always)]
    pub(super) fn take(&mut self, kind: Event) -> u64 {
        let list = &mut self.lists[kind as usize];
        let (_, subject) = list.first();
        list.head += 1;
        self.ranks[kind as usize] = rank(list.first().0, kind);
        subject
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_come_by_time_then_kind_then_arrival_at_any_age() {
        for (seed, start) in [0, FAR - 500, u64::MAX - 100_000].into_iter().enumerate() {
            let mut random = fastrand::Rng::with_seed(seed as u64);
            let (mut calendar, mut sorted, mut now) = (Calendar::new(), Vec::new(), start);
            for number in 0..20_000 {
                let is_filling = number / 1000 % 2 == 0;
                if random.u8(..10) < if is_filling { 7 } else { 2 } {
                    let event = (Nanos(now + random.u64(..200)), KINDS[random.usize(..8)], number);
                    calendar.add(event.1, event.0, number);
                    sorted.insert(sorted.partition_point(|other| *other < event), event);
                } else if sorted.is_empty() {
                    assert_eq!(calendar.next().0, Nanos::NEVER);
                } else if random.u8(..10) == 0 {
                    let (at, kind, subject) = sorted.remove(random.usize(..sorted.len()));
                    assert_eq!(calendar.find(kind, subject), Some(at));
                    calendar.cancel(kind, subject);
                    assert_eq!(calendar.find(kind, subject), None);
                } else {
                    let (at, kind) = calendar.next();
                    assert_eq!((at, kind, calendar.take(kind)), sorted.remove(0), "seed {seed}");
                    now = at.0;
                }
            }
        }
    }
}
