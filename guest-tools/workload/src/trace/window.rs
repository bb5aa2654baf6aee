//! Sorts the requests of a format that is written by CPU, or in the order of completions.

use std::collections::{BTreeMap, VecDeque};

use super::rules::Stamped;

/// A request can overtake this many that stand before it in the file.
const REQUESTS: usize = 1 << 16;

/// Requests of the same time keep the order of the file.
#[derive(Default)]
pub(super) struct Window {
    /// Most requests come in order, and cost no search.
    in_order: VecDeque<Stamped>,
    /// The others, by their time and then by when they came.
    late: BTreeMap<(u128, u64), Stamped>,
    pushed: u64,
}

impl Window {
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.in_order.len() + self.late.len() >= REQUESTS
    }

    #[inline]
    pub(super) fn push(&mut self, request: Stamped) {
        if self.in_order.back().is_none_or(|last| last.time <= request.time) {
            self.in_order.push_back(request);
        } else {
            self.pushed += 1;
            self.late.insert((request.time, self.pushed), request);
        }
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<Stamped> {
        match (self.late.first_entry(), self.in_order.front()) {
            (Some(late), first) if first.is_none_or(|first| late.key().0 < first.time) => {
                Some(late.remove())
            }
            _ => self.in_order.pop_front(),
        }
    }
}
