//! The interrupt pointer: a host asks for one interrupt when a completion queue's tail reaches an
//! index. While the pointer is armed, that queue's completions pass the vector's policy by.

use flashrig_flash::Nanos;
use flashrig_nvme::registers::InterruptPointer;

use super::Interrupts;
use crate::transport::{QueueId, Reach, Transport};

pub(super) struct Armed {
    queue: QueueId,
    index: u16,
    vector: u16,
    /// Completions until the tail is there.
    left: u32,
    /// When completions that fall short of it have waited long enough.
    pub(super) deadline: Nanos,
}

impl Interrupts {
    pub(crate) fn pointer(&self, queue: QueueId) -> InterruptPointer {
        let armed = self.pointers.iter().find(|armed| armed.queue == queue);
        armed.map_or_else(InterruptPointer::new, |it| {
            InterruptPointer::new().with_index(it.index).with_armed(true)
        })
    }

    /// A write to a queue's register. One that the transport refuses changes nothing.
    pub(crate) fn point(
        &mut self,
        queue: QueueId,
        value: InterruptPointer,
        transport: &mut dyn Transport,
        now: Nanos,
    ) {
        let Some(Reach { vector, left, has_entries }) = transport.reach(queue, value) else {
            return;
        };
        let held_any = self.disarm(queue).is_some_and(|old| old.deadline != Nanos::NEVER);
        if value.armed() && left > 0 {
            let timeout = self.vectors[usize::from(vector)].settings.pointer_timeout;
            let deadline = if has_entries { now + timeout } else { Nanos::NEVER };
            self.pointers.push(Armed { queue, index: value.index(), vector, left, deadline });
        } else if value.armed() || held_any && has_entries {
            self.force(vector, now);
        }
    }

    pub(crate) fn forget_pointer(&mut self, queue: QueueId) {
        self.disarm(queue);
    }

    fn disarm(&mut self, queue: QueueId) -> Option<Armed> {
        let place = self.pointers.iter().position(|armed| armed.queue == queue)?;
        Some(self.pointers.swap_remove(place))
    }

    #[inline]
    pub(crate) fn has_pointers(&self) -> bool {
        !self.pointers.is_empty()
    }

    /// An entry was posted to a completion queue. Says whether an armed pointer has counted it.
    pub(crate) fn count_toward_pointer(&mut self, queue: QueueId, at: Nanos) -> bool {
        let Some(armed) = self.pointers.iter_mut().find(|armed| armed.queue == queue) else {
            return false;
        };
        let timeout = self.vectors[usize::from(armed.vector)].settings.pointer_timeout;
        armed.left -= 1;
        armed.deadline = armed.deadline.min(at + timeout);
        if let (0, vector) = (armed.left, armed.vector) {
            self.disarm(queue);
            self.force(vector, at);
        }
        true
    }

    pub(super) fn expire_pointers(&mut self, now: Nanos) {
        while let Some(place) = self.pointers.iter().position(|armed| armed.deadline <= now) {
            let armed = self.pointers.swap_remove(place);
            self.force(armed.vector, now);
        }
    }
}
