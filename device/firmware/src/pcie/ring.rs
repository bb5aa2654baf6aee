//! A queue in the host's memory, and the doorbell by which the host moves one end of it.

use flashrig_nvme::Completion;
use flashrig_nvme::registers::Doorbell;
use zerocopy::IntoBytes;

use super::{Bus, Unmapped};

/// An event index is moved out of the host's way once in this many entries, not for each one: the
/// host reads it on every doorbell write, and would miss its cache every time.
pub(super) const EVENT_STRIDE: u32 = 16;

/// The addresses of the shadow doorbell and event index buffers (section 7.13).
#[derive(Clone, Copy)]
pub(super) struct Shadow {
    pub(super) doorbells: u64,
    pub(super) events: u64,
}

/// A doorbell value that the queue cannot have.
pub(super) struct InvalidValue;

pub(super) struct Ring {
    pub(super) address: u64,
    pub(super) entries: u32,
    pub(super) head: u32,
    pub(super) tail: u32,
    doorbell: Doorbell,
    /// This queue's own two words.
    shadow: Option<Shadow>,
    /// What the shadow doorbell last held, valid or not, so that a mistake is reported once.
    seen: u32,
}

impl Ring {
    pub(super) fn new(doorbell: Doorbell, address: u64, entries: u32) -> Self {
        Self { address, entries, head: 0, tail: 0, doorbell, shadow: None, seen: 0 }
    }

    pub(super) fn len(&self) -> u32 {
        self.distance(self.head, self.tail)
    }

    pub(super) fn after(&self, index: u32) -> u32 {
        if index + 1 == self.entries { 0 } else { index + 1 }
    }

    fn distance(&self, from: u32, to: u32) -> u32 {
        if to >= from { to - from } else { to + self.entries - from }
    }

    /// The entries that must be added for the tail to be at `index`, as seen from the head.
    pub(super) fn short_of(&self, index: u32) -> u32 {
        self.distance(self.head, index).saturating_sub(self.len())
    }

    /// The end that the host moves.
    pub(super) fn hosts_end(&self) -> u32 {
        match self.doorbell {
            Doorbell::SubmissionTail(_) => self.tail,
            Doorbell::CompletionHead(_) => self.head,
        }
    }

    /// Moves the host's end, which may neither go back nor pass the other.
    pub(super) fn move_hosts_end(&mut self, to: u32) -> Result<(), InvalidValue> {
        let length = (to < self.entries).then(|| self.distance(self.head, to));
        match (self.doorbell, length.ok_or(InvalidValue)?) {
            (Doorbell::SubmissionTail(_), filled) if filled >= self.len() => self.tail = to,
            (Doorbell::CompletionHead(_), taken) if taken <= self.len() => self.head = to,
            _ => return Err(InvalidValue),
        }
        Ok(())
    }

    pub(super) fn is_shadowed(&self) -> bool {
        self.shadow.is_some()
    }

    pub(super) fn use_shadow(&mut self, bus: &impl Bus, buffers: Shadow) -> Result<(), Unmapped> {
        let offset = self.doorbell.offset();
        let own = Shadow { doorbells: buffers.doorbells + offset, events: buffers.events + offset };
        self.seen = self.hosts_end();
        bus.store(own.doorbells, self.seen)?;
        bus.store(own.events, self.seen)?;
        self.shadow = Some(own);
        Ok(())
    }

    /// Follows the shadow doorbell, if there is one.
    #[inline]
    pub(super) fn poll(&mut self, bus: &impl Bus) -> Result<Result<(), InvalidValue>, Unmapped> {
        let Some(shadow) = self.shadow else { return Ok(Ok(())) };
        let value = bus.load(shadow.doorbells)?;
        let is_new = std::mem::replace(&mut self.seen, value) != value;
        Ok(if is_new { self.move_hosts_end(value) } else { Ok(()) })
    }

    /// Has the host write the real doorbell when its end moves on from `index`.
    pub(super) fn set_event(&self, bus: &impl Bus, index: u32) -> Result<(), Unmapped> {
        self.shadow.map_or(Ok(()), |shadow| bus.store(shadow.events, index))
    }
}

pub(super) struct SubmissionQueue {
    pub(super) ring: Ring,
    pub(super) completion_queue: usize,
}

pub(super) struct CompletionQueue {
    pub(super) ring: Ring,
    pub(super) phase: bool,
    /// Entries promised to commands in service.
    pub(super) reserved: u32,
    pub(super) vector: Option<u16>,
    /// Whether only its interrupt pointer signals the vector.
    pub(super) is_silent: bool,
}

impl CompletionQueue {
    pub(super) fn is_full(&self) -> bool {
        self.ring.len() + self.reserved + 1 >= self.ring.entries
    }
}

#[inline(always)]
pub(super) fn write_completion(
    bus: &impl Bus,
    address: u64,
    entry: &Completion,
) -> Result<(), Unmapped> {
    // The last dword holds the phase, which hands the entry over.
    let (body, last) = entry.as_bytes().split_last_chunk().expect("an entry has four dwords");
    bus.write(address, body)?;
    bus.store(address + body.len() as u64, u32::from_le_bytes(*last))
}
