//! Takes URGENT entries from a completion queue ahead of the others, as in section 3.5 of the
//! paper on calibrated interrupts. The head moves only over entries that have all been taken.

use std::collections::VecDeque;

use flashrig_firmware::SharedMemory;
use flashrig_nvme::io::HintsCdw13;
use flashrig_nvme::{Command, Completion};

use super::queue::QueuePair;

/// No more entries than this pass one that waits, so it cannot starve, nor the queue fill up.
const MOST_AHEAD: u32 = 32;

pub(super) struct Urgent {
    /// For each tag, whether it is urgent and in flight; and how many are.
    is_marked: Vec<bool>,
    marked: u16,
    /// For each entry from the head that has been looked at, whether it was taken; and how many.
    is_taken: VecDeque<bool>,
    taken: u32,
}

impl Urgent {
    pub(super) fn new(depth: u16) -> Self {
        let is_taken = VecDeque::with_capacity(usize::from(depth) + MOST_AHEAD as usize);
        Self { is_marked: vec![false; depth.into()], marked: 0, is_taken, taken: 0 }
    }

    #[inline]
    pub(super) fn submitted(&mut self, command: &Command) {
        if HintsCdw13::from(command.cdw13).urgent() {
            self.is_marked[usize::from(command.cid)] = true;
            self.marked += 1;
        }
    }

    pub(super) fn is_any_in_flight(&self) -> bool {
        self.marked > 0
    }

    /// Whether the entry at the head has been passed over.
    pub(super) fn has_skipped(&self) -> bool {
        self.taken > 0
    }

    #[inline]
    pub(super) fn pop(&mut self, queue: &mut QueuePair, dma: &SharedMemory) -> Option<Completion> {
        let entry = self.take_marked(queue, dma).or_else(|| {
            let entry = queue.pop(dma)?;
            self.is_taken.pop_front();
            self.unmark(&entry);
            Some(entry)
        })?;
        while self.is_taken.front() == Some(&true) {
            self.is_taken.pop_front();
            self.taken -= 1;
            queue.pop(dma);
        }
        Some(entry)
    }

    #[inline]
    fn take_marked(&mut self, queue: &QueuePair, dma: &SharedMemory) -> Option<Completion> {
        while self.marked > 0 && self.taken < MOST_AHEAD {
            let entry = queue.peek(dma, self.is_taken.len() as u32)?;
            let is_urgent = self.unmark(&entry);
            self.is_taken.push_back(is_urgent);
            if is_urgent {
                self.taken += 1;
                return Some(entry);
            }
        }
        None
    }

    #[inline]
    fn unmark(&mut self, entry: &Completion) -> bool {
        let was_marked = self.is_marked.get_mut(usize::from(entry.cid)).is_some_and(std::mem::take);
        self.marked -= u16::from(was_marked);
        was_marked
    }
}
