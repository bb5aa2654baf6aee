//! The queues that wait for nothing but a slot.
//!
//! A queue joins and then looks for slots, and a giver puts slots down and then looks here, so one
//! of them sees the other.

use crate::topology::Tree;
use crate::word::{Word, words};

const CALLED: u64 = 1;
const RETIRED: u64 = 2;

pub(crate) struct Ready<W> {
    /// Each socket's queues, and those of them that are ready.
    sockets: Vec<(u64, W)>,
    /// Set for a queue that is woken to fetch slots. It must use them or pass them on.
    calls: Vec<W>,
}

impl<W: Word> Ready<W> {
    pub(crate) fn new(sockets: Vec<u64>, queues: usize) -> Self {
        let sockets = sockets.into_iter().map(|queues| (queues, W::new(0))).collect();
        Self { sockets, calls: words(queues, 0) }
    }

    fn parts(&self, queues: u64) -> impl Iterator<Item = (u64, &W)> {
        let parts = self.sockets.iter().map(move |(own, ready)| (own & queues, ready));
        parts.filter(|part| part.0 != 0)
    }

    pub(crate) fn add(&self, queues: u64) {
        self.parts(queues).for_each(|(bits, ready)| ready.set_bits(bits));
    }

    /// Says whether it was there.
    pub(crate) fn remove(&self, queue: usize) -> bool {
        self.parts(1 << queue).any(|(bit, ready)| ready.clear_bits(bit))
    }

    /// Takes out the ready queue that is nearest to `giver`. Among equals it is the next in number,
    /// so that slots go round.
    pub(crate) fn claim_nearest(&self, giver: usize, tree: &Tree) -> Option<usize> {
        for node in tree.path(giver).skip(1) {
            loop {
                let parts = self.parts(tree.nodes[node].queues & !(1 << giver));
                let found = parts.fold(0, |found, (bits, ready)| found | ready.load() & bits);
                if found == 0 {
                    break;
                }
                let distance = found.rotate_right(giver as u32).trailing_zeros();
                let queue = (giver + distance as usize) % u64::BITS as usize;
                if self.remove(queue) {
                    return Some(queue);
                }
            }
        }
        None
    }

    /// False if the queue is gone, so that another must be called.
    pub(crate) fn call(&self, queue: usize) -> bool {
        self.calls[queue].update(|old| (old != RETIRED).then_some(CALLED)).is_ok()
    }

    pub(crate) fn retire(&self, queue: usize) {
        self.calls[queue].store(RETIRED);
    }

    /// Says whether the queue has been called since it last answered.
    #[inline]
    pub(crate) fn answer(&self, queue: usize) -> bool {
        self.calls[queue].clear_bits(CALLED)
    }
}
