//! One die's erased blocks.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

/// Hands out the least worn block first.
pub(super) struct Pool {
    /// Blocks that were never used, kept as a range so that a large drive starts at no cost.
    fresh: Range<u32>,
    /// Erase count and block.
    erased: BinaryHeap<Reverse<(u32, u32)>>,
}

impl Pool {
    pub(super) fn starting_at(first_fresh: u32, blocks: u32) -> Self {
        Self { fresh: first_fresh..blocks, erased: BinaryHeap::new() }
    }

    #[inline]
    pub(super) fn len(&self) -> u32 {
        (self.fresh.len() + self.erased.len()) as u32
    }

    pub(super) fn take(&mut self) -> Option<u32> {
        self.fresh.next().or_else(|| self.erased.pop().map(|Reverse((_, block))| block))
    }

    pub(super) fn give(&mut self, block: u32, erase_count: u32) {
        self.erased.push(Reverse((erase_count, block)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_worn_block_goes_first() {
        let mut pool = Pool::starting_at(0, 3);
        assert_eq!([pool.take(), pool.take()], [Some(0), Some(1)]);
        pool.give(0, 7);
        pool.give(1, 2);
        assert_eq!(std::iter::from_fn(|| pool.take()).collect::<Vec<_>>(), [2, 1, 0]);
    }
}
