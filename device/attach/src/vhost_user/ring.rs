//! One split virtqueue, polled by the runner's thread.

use std::fs::File;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Once};

use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::{Queue, QueueOwnedT, QueueT};
use vm_memory::{Bytes, GuestAddress};

use super::chain::{Chain, Malformed};
use super::ledger::Heads;
use super::memory::Memory;

pub(super) const MAX_ENTRIES: u16 = 1024;

pub(super) struct Ring {
    queue: Queue,
    heads: Heads,
    call: Option<Arc<File>>,
    /// Whether it takes new requests.
    pub(super) is_enabled: bool,
    /// Requests that were taken before a power cut or by an earlier process, and never returned.
    /// Virtio promises no order among them.
    redo: Vec<u16>,
    in_service: u32,
    /// Whether the guest may have been asked to kick.
    is_armed: bool,
    /// A broken ring yields nothing until it is started again.
    is_broken: bool,
}

impl Ring {
    pub(super) fn new(queue: Queue, heads: Heads, call: Option<Arc<File>>) -> Self {
        let redo = Vec::with_capacity(queue.size().into());
        let (is_enabled, is_armed, is_broken) = (false, true, false);
        Self { queue, heads, call, is_enabled, redo, in_service: 0, is_armed, is_broken }
    }

    /// Goes on from what the guest and the ledger hold, with nothing in service.
    pub(super) fn resume(&mut self, memory: &Memory) {
        self.in_service = 0;
        self.guard(|ring| {
            let used = ring.queue.used_idx(memory, Ordering::Acquire)?.0;
            ring.redo.clear();
            ring.redo.extend((0..ring.queue.size()).filter(|&head| ring.heads.recover(head, used)));
            ring.queue.set_next_used(used);
            ring.queue.set_next_avail(used.wrapping_add(ring.redo.len() as u16));
            Ok(())
        });
        // The interrupt for the last completions may have been lost with their back end.
        self.signal();
    }

    pub(super) fn set_call(&mut self, call: Option<Arc<File>>) {
        self.call = call;
        // The last interrupt may have gone to one that nobody reads any more.
        self.signal();
    }

    /// Takes the next request, which must then be given back.
    #[inline]
    pub(super) fn take(&mut self, memory: &Memory, into: &mut Chain) -> bool {
        !self.is_broken && self.guard(|ring| ring.try_take(memory, into))
    }

    fn try_take(&mut self, memory: &Memory, into: &mut Chain) -> Result<bool, Malformed> {
        let (table, entries) = (self.queue.desc_table(), self.queue.size().into());
        if let Some(&head) = self.redo.last() {
            into.follow(memory, table, entries, head)?;
            self.redo.pop();
        } else {
            if !self.is_enabled {
                return Ok(false);
            }
            let Some(chain) = self.queue.iter(memory)?.next() else { return Ok(false) };
            let head = chain.head_index();
            into.follow(memory, table, entries, head)?;
            if !self.heads.is_free(head) {
                return Err(Malformed("a request was made again before it ended"));
            }
            if std::mem::take(&mut self.is_armed) {
                self.queue.disable_notification(memory)?;
            }
            self.heads.take(head);
        }
        self.in_service += 1;
        Ok(true)
    }

    pub(super) fn give_back(&mut self, memory: &Memory, head: u16, written: u32) {
        self.in_service -= 1;
        self.heads.begin_to_free(head, self.queue.next_used());
        self.guard(|ring| Ok(ring.queue.add_used(memory, head, written)?));
        self.heads.free(head);
    }

    /// False if the guest has asked not to be told.
    pub(super) fn interrupt(&mut self, memory: &Memory) -> bool {
        self.guard(|ring| ring.wants_interrupt(memory)) && self.signal()
    }

    fn wants_interrupt(&mut self, memory: &Memory) -> Result<bool, Malformed> {
        // The library fences and judges the event index, but leaves the older flag to its user.
        Ok(self.queue.needs_notification(memory)?
            && (self.queue.event_idx_enabled() || {
                let flags = GuestAddress(self.queue.avail_ring());
                let flags = u16::from_le(memory.load(flags, Ordering::Relaxed)?);
                u32::from(flags) & VRING_AVAIL_F_NO_INTERRUPT == 0
            }))
    }

    fn signal(&self) -> bool {
        // A front end that cannot take it has one pending already, or is gone.
        self.call.as_ref().is_some_and(|call| rustix::io::write(call, &1u64.to_ne_bytes()).is_ok())
    }

    /// Asks for a kick with the next request. False if one is waiting already.
    pub(super) fn arm(&mut self, memory: &Memory) -> bool {
        self.is_armed = true;
        let has_new = |ring: &mut Self| Ok(ring.queue.enable_notification(memory)?);
        self.is_broken || self.redo.is_empty() && !(self.is_enabled && self.guard(has_new))
    }

    /// Takes no new request. Once all others have ended, returns the index to resume at.
    pub(super) fn drain(&mut self, memory: &Memory) -> Option<u16> {
        self.is_enabled = false;
        if self.in_service > 0 || !self.is_broken && !self.redo.is_empty() {
            return None;
        }
        self.redo.drain(..).for_each(|head| self.heads.free(head));
        // The policy may still be holding an interrupt back.
        self.interrupt(memory);
        Some(self.queue.next_used())
    }

    fn guard<T: Default>(&mut self, step: impl FnOnce(&mut Self) -> Result<T, Malformed>) -> T {
        step(self).unwrap_or_else(|Malformed(reason)| {
            if !std::mem::replace(&mut self.is_broken, true) {
                report(reason);
            }
            T::default()
        })
    }
}

/// A guest can break rings without end, so only the first is a warning.
#[cold]
fn report(reason: &str) {
    static FIRST: Once = Once::new();
    let mut level = log::Level::Debug;
    FIRST.call_once(|| level = log::Level::Warn);
    log::log!(level, "a virtio queue stops until its driver restarts the device: {reason}");
}
