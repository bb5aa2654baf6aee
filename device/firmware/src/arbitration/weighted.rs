//! Weighted round robin with urgent priority class (section 4.13.2), which a host selects in CC.AMS.

use flashrig_flash::Tag;
use flashrig_nvme::Command;
use flashrig_nvme::features::Arbitration;

use super::Arbiter;
use super::round_robin::RoundRobin;
use crate::transport::{QueueId, Transport};

const URGENT: usize = 0;

#[derive(Default)]
pub(crate) struct Weighted {
    /// By queue ID: urgent, high, medium or low.
    classes: Vec<usize>,
    /// Within each class.
    turns: [RoundRobin; 4],
    /// The commands of high, medium and low that this round has taken.
    taken: [u16; 3],
}

impl Arbiter for Weighted {
    fn fetch(
        &mut self,
        transport: &mut dyn Transport,
        feature: Arbitration,
        tag: Tag,
        into: &mut Command,
    ) -> Option<QueueId> {
        let Self { classes, turns, taken } = self;
        let mut fetch = |class: usize| {
            let is_of_class = |queue| classes[usize::from(queue)] == class;
            turns[class].fetch_among(is_of_class, transport, feature, tag, into)
        };
        if let Some(queue) = fetch(URGENT) {
            return Some(queue);
        }
        // They count from zero.
        let weights = [feature.hpw(), feature.mpw(), feature.lpw()].map(|it| u16::from(it) + 1);
        for _this_round_and_the_next in 0..2 {
            for (class, (taken, weight)) in (URGENT + 1..).zip(taken.iter_mut().zip(weights)) {
                if *taken < weight
                    && let Some(queue) = fetch(class)
                {
                    *taken += 1;
                    return Some(queue);
                }
            }
            *taken = [0; 3];
        }
        None
    }

    fn queue_created(&mut self, queue: QueueId, class: u8) {
        let queue = usize::from(queue);
        self.classes.resize(self.classes.len().max(queue + 1), URGENT);
        self.classes[queue] = class.into();
    }
}
