//! A lock for each row in use, so that nothing is computed from a row that is half written.

use flashrig_drive::Tag;
use rustc_hash::FxHashMap;

/// Those who wait are served in their order.
#[derive(Default)]
struct Lock {
    holders: u16,
    is_exclusive: bool,
    /// The first and the last who wait.
    queue: Option<(Tag, Tag)>,
}

pub(crate) struct Locks {
    rows: FxHashMap<u64, Lock>,
    /// For each slot that waits: whether it must be alone, and who is behind it.
    waiting: Vec<(bool, Tag)>,
    /// Slots that have waited and now hold their lock.
    pub(crate) granted: Vec<Tag>,
}

impl Lock {
    fn try_take(&mut self, is_exclusive: bool) -> bool {
        let is_free = self.holders == 0 || !(is_exclusive || self.is_exclusive);
        if is_free {
            (self.holders, self.is_exclusive) = (self.holders + 1, is_exclusive);
        }
        is_free
    }
}

impl Locks {
    pub(crate) fn new(slots: usize) -> Self {
        Self {
            rows: FxHashMap::with_capacity_and_hasher(2 * slots, Default::default()),
            waiting: vec![(false, 0); slots],
            granted: Vec::with_capacity(slots),
        }
    }

    pub(crate) fn try_take(&mut self, row: u64, is_exclusive: bool) -> bool {
        let lock = self.rows.entry(row).or_default();
        lock.queue.is_none() && lock.try_take(is_exclusive)
    }

    /// False if the slot must wait to be among those [granted](Self::granted).
    pub(crate) fn take(&mut self, row: u64, slot: Tag, is_exclusive: bool) -> bool {
        if self.try_take(row, is_exclusive) {
            return true;
        }
        self.waiting[usize::from(slot)].0 = is_exclusive;
        let queue = &mut self.rows.get_mut(&row).expect("it is held").queue;
        if let Some((_, last)) = *queue {
            self.waiting[usize::from(last)].1 = slot;
        }
        *queue = Some((queue.map_or(slot, |(first, _)| first), slot));
        false
    }

    pub(crate) fn release(&mut self, row: u64) {
        let lock = self.rows.get_mut(&row).expect("it is held");
        lock.holders -= 1;
        while let Some((first, last)) = lock.queue
            && lock.try_take(self.waiting[usize::from(first)].0)
        {
            lock.queue = (first != last).then_some((self.waiting[usize::from(first)].1, last));
            self.granted.push(first);
        }
        if lock.holders == 0 {
            self.rows.remove(&row);
        }
    }
}
