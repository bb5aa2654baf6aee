//! The token tree: the device's free slots, each kept near the queue that is likely to use it.
//!
//! The nodes, the queues' hands and the requests in the device hold D slots and the debt. One free
//! slot is enough to dispatch any request, so that a large one cannot starve; the rest is debt,
//! which completions pay first.

use crate::topology::Tree;
use crate::word::{Word, words};

pub(crate) struct TokenTree<W> {
    pub(crate) tree: Tree,
    nodes: Vec<W>,
    debt: W,
    /// For each queue, the nodes on its path, and then the others from near to far.
    searches: Vec<Vec<usize>>,
}

impl<W: Word> TokenTree<W> {
    pub(crate) fn new(tree: Tree, slots: u32) -> Self {
        let mut nodes = words(tree.root(), 0);
        nodes.push(W::new(slots.into()));
        let search = |queue: usize| {
            let mut order = Vec::from_iter(0..nodes.len());
            order.sort_by_key(|&node| {
                let below = tree.nodes[node].queues;
                let meeting = tree.meeting(queue, below.trailing_zeros() as usize);
                if below >> queue & 1 == 1 { (false, node) } else { (true, meeting) }
            });
            order
        };
        let queues = tree.nodes[tree.root()].queues.count_ones() as usize;
        Self { searches: (0..queues).map(search).collect(), tree, nodes, debt: W::new(0) }
    }

    /// Takes up to `most` slots. While the device is full nobody writes the nodes, so a search in
    /// vain stays in the CPU's own cache.
    pub(crate) fn take(&self, queue: usize, most: u64) -> u64 {
        let mut taken = 0;
        for &node in &self.searches[queue] {
            if taken == most {
                break;
            }
            taken += self.nodes[node].take(most - taken);
        }
        taken
    }

    pub(crate) fn put(&self, node: usize, slots: u64) {
        self.nodes[node].add(slots);
    }

    /// Takes slots whether or not they are free.
    pub(crate) fn overdraw(&self, queue: usize, slots: u64) {
        let missing = slots - self.take(queue, slots);
        if missing > 0 {
            self.debt.add(missing);
        }
    }

    /// Returns what the debt leaves of a completed request's slots.
    #[inline]
    pub(crate) fn repay(&self, slots: u64) -> u64 {
        slots - self.debt.take(slots)
    }

    pub(crate) fn free(&self) -> u64 {
        self.nodes.iter().map(W::load).sum::<u64>().saturating_sub(self.debt.load())
    }
}
