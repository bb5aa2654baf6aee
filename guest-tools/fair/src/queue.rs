//! One CPU's queue: Figure 2 of the paper, with the races that it leaves out.

use std::cmp::Ordering;
use std::collections::{BinaryHeap, VecDeque};
use std::mem;
use std::sync::Arc;

use crate::config::{Discipline, SLOT, SMALL, Work};
use crate::scheduler::{Scheduler, Structures};
use crate::tag::{NONE, is_after};
use crate::word::{Line, Word};

/// After a light flow's request, a queue keeps to the shelter for so many times D of its own.
const SHELTER_ROUNDS: u32 = 4;

/// What a request in the device holds. Give it back to the queue that it came from.
#[derive(Debug)]
#[must_use = "the request's slots are taken until it is completed"]
pub struct Ticket {
    flow: usize,
    cost: u64,
    /// None are taken by a request that did not queue.
    slots: u64,
}

struct Waiting<T> {
    start: u64,
    flow: usize,
    cost: u64,
    item: T,
}

/// The earliest is the greatest.
impl<T> Ord for Waiting<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.start.wrapping_sub(self.start) as i64).cmp(&0).then(other.flow.cmp(&self.flow))
    }
}

impl<T> PartialOrd for Waiting<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Waiting<T> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<T> Eq for Waiting<T> {}

/// The requests of one CPU, each with a `T` of the caller's. Dropping it frees all that they hold.
pub struct Queue<T, W: Word = Line> {
    shared: Arc<Scheduler<W>>,
    own: Own<T>,
}

#[repr(align(128))]
struct Own<T> {
    number: usize,
    waiting: BinaryHeap<Waiting<T>>,
    /// Requests that need no slot.
    passing: VecDeque<(T, Ticket)>,
    /// Its leaf of the mindicator, which follows the head only when the queue stops.
    published: u64,
    /// Slots in hand. It keeps none once it has stopped.
    spare: u64,
    /// Slots of its requests in the device.
    lent: u64,
    /// The part of a slot that its prices have come to beyond what it paid.
    fraction: u64,
    /// It is among the ready, and has found no slot since it joined them.
    is_starved: bool,
    parked_until: Option<u64>,
    /// Its part of each flow's outstanding cost.
    outstanding: Vec<u64>,
    light_requests_seen: u64,
    sheltering_for: u32,
}

impl<T, W: Word> Queue<T, W> {
    pub(crate) fn new(shared: Arc<Scheduler<W>>, number: usize) -> Self {
        let own = Own {
            number,
            waiting: BinaryHeap::new(),
            passing: VecDeque::new(),
            published: NONE,
            spare: 0,
            lent: 0,
            fraction: 0,
            is_starved: false,
            parked_until: None,
            outstanding: vec![0; shared.flows.len()],
            light_requests_seen: 0,
            sheltering_for: 0,
        };
        Self { shared, own }
    }

    /// Queues a request.
    ///
    /// # Panics
    /// If there is no such flow.
    pub fn submit(&mut self, flow: usize, work: Work, item: T) {
        let (shared, own) = (&*self.shared, &mut self.own);
        let cost = shared.config.cost(work);
        if shared.config.discipline == Discipline::Unscheduled {
            return own.passing.push_back((item, Ticket { flow, cost, slots: 0 }));
        }
        let _turn = shared.serialise();
        let start = shared.stamp(flow, cost);
        if let Some(shelter) = shared.config.shelter {
            let load = cost.max(SMALL);
            own.outstanding[flow] += load;
            let outstanding = shared.flows[flow].outstanding.add(load) + load;
            if outstanding <= u64::from(shelter.light) * SMALL
                && !is_after(shared.due(start), shared.mindicator.time())
            {
                return own.passing.push_back((item, Ticket { flow, cost, slots: 0 }));
            }
        }
        own.waiting.push(Waiting { start, flow, cost, item });
        if own.published == NONE || is_after(own.published, start) {
            own.publish(shared);
        }
    }

    /// The next request for the device. Once there is none, the queue is woken when there may be.
    pub fn dispatch(&mut self) -> Option<(T, Ticket)> {
        let (shared, own) = (&*self.shared, &mut self.own);
        if !own.passing.is_empty() || shared.config.discipline == Discipline::Unscheduled {
            return own.passing.pop_front();
        }
        let _turn = shared.serialise();
        if shared.ready.answer(own.number) {
            own.gather(shared);
        }
        loop {
            let due = own.waiting.peek().map(|head| shared.due(head.start));
            let now = shared.mindicator.time();
            let may_go = due.is_some_and(|due| !is_after(due, now));
            if may_go && own.find_slot(shared) {
                return Some(own.pop(shared));
            }
            if own.publish(shared) {
                continue;
            }
            if may_go || own.stop(shared, now, due) {
                return None;
            }
        }
    }

    /// Ends a request that the device has finished.
    pub fn complete(&mut self, Ticket { flow, cost, slots }: Ticket) {
        let (shared, own) = (&*self.shared, &mut self.own);
        if shared.config.discipline == Discipline::Unscheduled {
            return;
        }
        let _turn = shared.serialise();
        if let Some(shelter) = shared.config.shelter {
            let load = cost.max(SMALL);
            own.outstanding[flow] -= load;
            let outstanding = shared.flows[flow].outstanding.add(load.wrapping_neg());
            // The first requests of a burst pass too, but by now the rest give it away.
            if slots == 0 && outstanding <= u64::from(shelter.light) * SMALL {
                shared.light_requests.add(1);
            }
        }
        if slots == 0 {
            return;
        }
        own.lent -= slots;
        own.spare += shared.tokens.repay(slots);
        if shared.structures == Structures::GlobalCounter {
            shared.tokens.put(shared.tokens.tree.root(), mem::take(&mut own.spare));
            own.spare = shared.tokens.take(own.number, slots);
        }
    }

    /// Frees all that its requests hold, for good.
    pub(crate) fn retire(&mut self) {
        let (shared, own) = (&*self.shared, &mut self.own);
        for (flow, load) in shared.flows.iter().zip(&mut own.outstanding) {
            flow.outstanding.take(mem::take(load));
        }
        shared.ready.retire(own.number);
        own.waiting.clear();
        own.publish(shared);
        own.gather(shared);
        own.spare += shared.tokens.repay(mem::take(&mut own.lent));
        if own.spare > 0 {
            shared.give(own.number, mem::take(&mut own.spare));
        }
    }
}

impl<T> Own<T> {
    /// Takes every free slot, to use or to pass on to a ready queue.
    fn gather<W: Word>(&mut self, shared: &Scheduler<W>) {
        self.spare += shared.tokens.take(self.number, u64::MAX);
        self.is_starved = false;
    }

    /// Says whether the head had changed.
    fn publish<W: Word>(&mut self, shared: &Scheduler<W>) -> bool {
        let head = self.waiting.peek().map_or(NONE, |head| head.start);
        let has_changed = mem::replace(&mut self.published, head) != head;
        if has_changed && shared.publish(self.number, head) {
            self.gather(shared);
        }
        has_changed
    }

    /// If it finds none, the queue is among the ready.
    #[inline]
    fn find_slot<W: Word>(&mut self, shared: &Scheduler<W>) -> bool {
        if let Some(until) = self.parked_until.take() {
            shared.wheel.remove(self.number, until);
        }
        if self.spare == 0 && !self.is_starved {
            self.spare = shared.tokens.take(self.number, 1);
            if self.spare == 0 {
                shared.ready.add(1 << self.number);
                self.spare = shared.tokens.take(self.number, 1);
                self.is_starved = self.spare == 0;
            }
        }
        self.spare > 0
    }

    #[inline]
    fn pop<W: Word>(&mut self, shared: &Scheduler<W>) -> (T, Ticket) {
        let Waiting { flow, cost, item, .. } = self.waiting.pop().expect("there is a head");
        let (mut depth, all) = (shared.config.depth, shared.config.depth.requests);
        if let Some(shelter) = shared.config.shelter {
            let light_requests = shared.light_requests.load();
            if mem::replace(&mut self.light_requests_seen, light_requests) != light_requests {
                self.sheltering_for = SHELTER_ROUNDS * all;
            }
            if self.sheltering_for > 0 {
                self.sheltering_for -= 1;
                depth = shelter.depth;
            }
        }
        let price = self.fraction + depth.price(cost, all);
        let slots = price / SLOT;
        self.fraction = price % SLOT;
        if slots > self.spare {
            shared.tokens.overdraw(self.number, slots - self.spare);
        }
        self.spare = self.spare.saturating_sub(slots);
        self.lent += slots;
        (item, Ticket { flow, cost, slots })
    }

    /// For a queue that is empty, or throttled until `due`. False if time has moved past it.
    fn stop<W: Word>(&mut self, shared: &Scheduler<W>, now: u64, due: Option<u64>) -> bool {
        // This comes first, because the wheel may make the queue ready as soon as it is parked.
        shared.ready.remove(self.number);
        self.is_starved = false;
        self.parked_until = due.map(|due| shared.wheel.park(self.number, now, due));
        if self.spare > 0 {
            shared.give(self.number, mem::take(&mut self.spare));
        }
        // This comes last: whoever turns the wheel later will find the slots, even the ones just given.
        self.parked_until.is_none_or(|until| is_after(until, shared.mindicator.time()))
    }
}

impl<T, W: Word> Drop for Queue<T, W> {
    fn drop(&mut self) {
        self.retire();
    }
}
