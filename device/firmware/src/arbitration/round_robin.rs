//! Each queue in turn, for up to the arbitration burst.

use flashrig_flash::Tag;
use flashrig_nvme::Command;
use flashrig_nvme::features::Arbitration;

use super::Arbiter;
use crate::transport::{QueueId, Transport};

const UNLIMITED_BURST: u8 = 7;

#[derive(Default)]
pub(super) struct RoundRobin {
    /// Whose turn it is, as an index into the transport's queues.
    turn: usize,
    /// Commands taken in this turn.
    taken: u64,
}

impl Arbiter for RoundRobin {
    fn fetch(
        &mut self,
        transport: &mut dyn Transport,
        feature: Arbitration,
        tag: Tag,
        into: &mut Command,
    ) -> Option<QueueId> {
        self.fetch_among(|_| true, transport, feature, tag, into)
    }
}

impl RoundRobin {
    #[inline]
    pub(super) fn fetch_among(
        &mut self,
        takes_part: impl Fn(QueueId) -> bool,
        transport: &mut dyn Transport,
        feature: Arbitration,
        tag: Tag,
        into: &mut Command,
    ) -> Option<QueueId> {
        for tried in 0.. {
            let queues = transport.io_queues();
            if tried >= queues.len() {
                break;
            }
            if self.turn >= queues.len() {
                self.turn = 0;
            }
            let queue = queues[self.turn];
            let has_fetched = takes_part(queue) && transport.fetch(queue, tag, into);
            self.taken += 1;
            let is_spent = feature.ab() != UNLIMITED_BURST && self.taken >= 1 << feature.ab();
            if !has_fetched || is_spent {
                (self.turn, self.taken) = (self.turn + 1, 0);
            }
            if has_fetched {
                return Some(queue);
            }
        }
        None
    }
}
