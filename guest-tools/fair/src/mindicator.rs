//! Virtual time: the least start tag at the head of any queue. Each node holds the least of its
//! children, so a change climbs only as far as it matters. The root never goes back.

use crate::tag::{self, NONE, is_after};
use crate::topology::Tree;
use crate::word::{Word, words};

pub(crate) struct Mindicator<W> {
    tree: Tree,
    nodes: Vec<W>,
}

impl<W: Word> Mindicator<W> {
    pub(crate) fn new(tree: Tree) -> Self {
        let mut nodes = words(tree.root(), NONE);
        nodes.push(W::new(tag::FIRST));
        Self { tree, nodes }
    }

    #[inline]
    pub(crate) fn time(&self) -> u64 {
        self.nodes[self.tree.root()].load()
    }

    /// Gives a queue's new head. If that moves time, returns from when to when; no other caller
    /// is told of the same stretch.
    pub(crate) fn publish(&self, queue: usize, head: u64) -> Option<(u64, u64)> {
        self.nodes[queue].store(head);
        let root = self.tree.root();
        for node in self.tree.path(queue).skip(1).take_while(|&node| node != root) {
            self.refresh(node).then_some(())?;
        }
        let new = Some(self.least_below(root)).filter(|&least| least != NONE)?;
        let old = self.nodes[root].update(|old| is_after(new, old).then_some(new)).ok()?;
        Some((old, new))
    }

    /// Says whether it changed the node. What it wrote may be stale by then, so it looks again.
    fn refresh(&self, node: usize) -> bool {
        let mut has_changed = false;
        let change = |old| Some(self.least_below(node)).filter(|&least| least != old);
        while self.nodes[node].update(change).is_ok() {
            has_changed = true;
        }
        has_changed
    }

    fn least_below(&self, node: usize) -> u64 {
        let heads = self.tree.nodes[node].children.iter().map(|&child| self.nodes[child].load());
        let earlier = |least, head| if is_after(least, head) { head } else { least };
        heads.filter(|&head| head != NONE).reduce(earlier).unwrap_or(NONE)
    }
}
