//! The block that was filled first, however much of it is valid.

use std::collections::VecDeque;

use super::VictimPolicy;

#[derive(Default)]
pub(super) struct Fifo {
    blocks: VecDeque<u32>,
}

impl VictimPolicy for Fifo {
    fn sealed(&mut self, block: u32, _valid: u32, _age: u64) {
        self.blocks.push_back(block);
    }

    fn invalidated(&mut self, _block: u32, _valid: u32) {}

    fn remove(&mut self, block: u32) {
        self.blocks.retain(|&other| other != block);
    }

    fn take(&mut self, _age: u64) -> Option<u32> {
        self.blocks.pop_front()
    }
}
