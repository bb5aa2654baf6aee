//! The host's ends of a submission queue and its completion queue.

use std::sync::atomic::{Ordering, fence};

use flashrig_firmware::{Bus, QueueId, SharedMemory};
use flashrig_nvme::registers::{DOORBELLS, Doorbell};
use flashrig_nvme::{Command, Completion};
use zerocopy::IntoBytes;

use super::Device;
use super::layout::{EVENT_INDEXES, SHADOW_DOORBELLS};
use crate::Error;

pub(super) const LAID_OUT: &str = "the address is within the driver's memory";

/// The device hears of so many popped completions at once.
const HEAD_BATCH: u32 = 32;

pub(super) struct QueuePair {
    id: QueueId,
    entries: u32,
    submissions: u64,
    completions: u64,
    tail: u32,
    head: u32,
    phase: bool,
    /// The tail and the head as the device last heard them.
    announced: [u32; 2],
    pub(super) is_shadowed: bool,
}

impl QueuePair {
    pub(super) fn new(id: QueueId, entries: u32, submissions: u64, completions: u64) -> Self {
        let (tail, head, phase, announced, is_shadowed) = (0, 0, true, [0; 2], false);
        Self { id, entries, submissions, completions, tail, head, phase, announced, is_shadowed }
    }

    /// The caller keeps fewer commands in flight than the queue has entries.
    #[inline]
    pub(super) fn push(&mut self, dma: &SharedMemory, command: &Command) {
        let address = self.submissions + u64::from(self.tail) * size_of::<Command>() as u64;
        dma.write(address, command.as_bytes()).expect(LAID_OUT);
        self.tail = if self.tail + 1 == self.entries { 0 } else { self.tail + 1 };
    }

    #[inline]
    pub(super) fn pop(&mut self, dma: &SharedMemory) -> Option<Completion> {
        let entry = self.entry(dma, self.head, self.phase)?;
        self.head = if self.head + 1 == self.entries { 0 } else { self.head + 1 };
        self.phase ^= self.head == 0;
        Some(entry)
    }

    /// The index that is `ahead` entries past the head.
    pub(super) fn index(&self, ahead: u32) -> u32 {
        (self.head + ahead) % self.entries
    }

    /// The entry there, if it has been posted.
    pub(super) fn peek(&self, dma: &SharedMemory, ahead: u32) -> Option<Completion> {
        self.entry(dma, self.index(ahead), self.phase ^ (self.head + ahead >= self.entries))
    }

    #[inline(always)]
    fn entry(&self, dma: &SharedMemory, index: u32, phase: bool) -> Option<Completion> {
        let address = self.completions + u64::from(index) * size_of::<Completion>() as u64;
        let mut entry = Completion::default();
        let (body, last) = entry.as_mut_bytes().split_last_chunk_mut().expect("it has four dwords");
        let body_bytes = body.len();
        *last = dma.load(address + body_bytes as u64).expect(LAID_OUT).to_le_bytes();
        if entry.phase() != phase {
            return None;
        }
        dma.read(address, &mut entry.as_mut_bytes()[..body_bytes]).expect(LAID_OUT);
        Some(entry)
    }

    /// Tells the device of what was pushed and popped.
    #[inline]
    pub(super) fn announce(
        &mut self,
        dma: &SharedMemory,
        device: &mut impl Device,
    ) -> Result<(), Error> {
        let [tail, head] = self.announced;
        self.announced[0] = self.tail;
        if self.head.abs_diff(head) >= HEAD_BATCH.min(self.entries / 4) {
            self.announce_head(dma, device)?;
        }
        if tail != self.tail {
            self.ring(dma, device, Doorbell::SubmissionTail(self.id), tail, self.tail)?;
        }
        Ok(())
    }

    #[inline]
    pub(super) fn announce_head(
        &mut self,
        dma: &SharedMemory,
        device: &mut impl Device,
    ) -> Result<(), Error> {
        match std::mem::replace(&mut self.announced[1], self.head) {
            old if old == self.head => Ok(()),
            old => self.ring(dma, device, Doorbell::CompletionHead(self.id), old, self.head),
        }
    }

    #[inline(always)]
    fn ring(
        &self,
        dma: &SharedMemory,
        device: &mut impl Device,
        doorbell: Doorbell,
        old: u32,
        new: u32,
    ) -> Result<(), Error> {
        if self.is_shadowed {
            dma.store(SHADOW_DOORBELLS + doorbell.offset(), new).expect(LAID_OUT);
            // The device writes its event index and then reads the doorbell, so one sees the other.
            fence(Ordering::SeqCst);
            let event = dma.load(EVENT_INDEXES + doorbell.offset()).expect(LAID_OUT);
            let has_passed = match old < new {
                true => old <= event && event < new,
                false => old <= event || event < new,
            };
            if !has_passed {
                return Ok(());
            }
        }
        device.write(DOORBELLS + doorbell.offset(), new)
    }
}
