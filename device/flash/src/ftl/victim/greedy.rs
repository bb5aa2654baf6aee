//! The block with the fewest valid pages, and of those the one that got there first.

use super::{VictimPolicy, slot};
use crate::memory::prefetch;

/// Keeps a circular list of blocks for each count of valid pages. The first links are the lists'
/// heads, and the blocks' links follow.
pub(super) struct Greedy {
    links: Vec<Link>,
    heads: u32,
    /// No list before this one has a block.
    fewest: u32,
}

#[derive(Clone, Copy, Default)]
struct Link {
    previous: u32,
    next: u32,
}

impl Greedy {
    pub(super) fn new(pages: u32) -> Self {
        let links = (0..=pages).map(|head| Link { previous: head, next: head }).collect();
        Self { links, heads: pages + 1, fewest: pages }
    }

    fn link(&mut self, node: u32, head: u32) {
        let last = std::mem::replace(&mut self.links[head as usize].previous, node);
        self.links[last as usize].next = node;
        *slot(&mut self.links, node) = Link { previous: last, next: head };
        self.fewest = self.fewest.min(head);
    }

    fn unlink(&mut self, node: u32) {
        let Link { previous, next } = self.links[node as usize];
        self.links[previous as usize].next = next;
        self.links[next as usize].previous = previous;
    }
}

impl VictimPolicy for Greedy {
    fn sealed(&mut self, block: u32, valid: u32, _age: u64) {
        self.link(self.heads + block, valid);
    }

    fn invalidated(&mut self, block: u32, valid: u32) {
        self.unlink(self.heads + block);
        self.link(self.heads + block, valid);
    }

    fn prefetch(&self, block: u32) {
        self.links.get((self.heads + block) as usize).into_iter().for_each(prefetch);
    }

    fn remove(&mut self, block: u32) {
        self.unlink(self.heads + block);
    }

    fn take(&mut self, _age: u64) -> Option<u32> {
        self.fewest = (self.fewest..self.heads).find(|&h| self.links[h as usize].next != h)?;
        let node = self.links[self.fewest as usize].next;
        self.unlink(node);
        Some(node - self.heads)
    }
}
