//! What an array does for its own sake: records who its members are, rebuilds and resyncs, and
//! stops in order.

use flashrig_drive::{Clock, Drive};
use zerocopy::FromZeros;

use crate::assemble::{Content, holds_data, refuse};
use crate::layout::{count, each, offset};
use crate::members::Member;
use crate::rows::{Slot, Work};
use crate::superblock::Superblock;
use crate::{Array, Error};

/// The rows that are repaired at once while there are requests, and while there are none.
const BESIDE_REQUESTS: usize = 4;
const ALONE: usize = 64;

pub(crate) struct Upkeep {
    pub(crate) must_record: bool,
    pub(crate) is_recording: bool,
    /// What is being written. It claims no repair that its flush does not cover.
    pub(crate) recording: Superblock,
    /// The repairs under way, and the row that they reach; none if they have to be done again.
    repairing: usize,
    reaching: Option<u64>,
    is_stuck: bool,
    is_stopping: bool,
}

impl Default for Upkeep {
    fn default() -> Self {
        Self {
            must_record: false,
            is_recording: false,
            recording: Superblock::new_zeroed(),
            repairing: 0,
            reaching: None,
            is_stuck: false,
            is_stopping: false,
        }
    }
}

impl Upkeep {
    /// No write may count as done while the superblocks list a member that has missed it.
    pub(crate) fn holds_completions(&self) -> bool {
        self.must_record || self.is_recording
    }
}

impl<D: Drive> Array<D> {
    pub(crate) fn has_failed(&self) -> bool {
        count(self.layout.all() & !self.members.present | self.record.stale) > self.layout.parity
    }

    pub(crate) fn health(&self) -> &'static str {
        match self.record.has(Superblock::UNSYNCED) {
            _ if self.has_failed() => "failed",
            _ if self.upkeep.is_stuck => "stuck",
            true => "resyncing",
            false if self.record.stale != 0 => "rebuilding",
            false if self.record.missing != 0 => "degraded",
            false => "clean",
        }
    }

    /// Whether it wants to be polled though no request is in flight.
    pub fn has_own_work(&self) -> bool {
        self.is_repairing() || self.upkeep.holds_completions()
    }

    fn is_repairing(&self) -> bool {
        self.record.repaired < self.layout.rows && !self.upkeep.is_stuck && !self.has_failed()
    }

    pub(crate) fn notice_losses(&mut self) {
        let missing = self.layout.all() & !self.members.present;
        if missing != self.record.missing {
            (self.record.missing, self.record.stale) = (missing, self.record.stale & !missing);
            if self.record.stale == 0 && !self.record.has(Superblock::UNSYNCED) {
                (self.record.repaired, self.upkeep.reaching) = (self.layout.rows, None);
            }
            self.upkeep.must_record = true;
            self.members_changed();
        }
    }

    pub(crate) fn keep_up(&mut self) {
        if self.upkeep.repairing == 0 && !self.upkeep.is_stopping && self.is_repairing() {
            let first = self.record.repaired;
            let most = if self.has_requests() { BESIDE_REQUESTS } else { ALONE };
            let rows = (first..self.layout.rows).take(most.min(self.free.len()));
            self.upkeep.repairing = rows.take_while(|row| !self.clearing.contains(row)).count();
            let end = first + self.upkeep.repairing as u64;
            self.upkeep.reaching = Some(end);
            for row in first..end {
                self.begin(Slot::new(Work::Repair, None, row, self.layout.rotation(row), 0));
            }
        }
        // The drives of a failed array keep their word, so that it can start again with them all.
        if !self.upkeep.is_recording
            && std::mem::take(&mut self.upkeep.must_record)
            && !self.has_failed()
        {
            self.record.advance();
            (self.upkeep.recording, self.upkeep.is_recording) = (self.record, true);
            self.begin(Slot::new(Work::Record, None, 0, 0, 0));
        }
    }

    pub(crate) fn repair_ended(&mut self, has_succeeded: bool) {
        if !has_succeeded && self.upkeep.reaching.take().is_some() {
            log::error!("the array cannot be repaired: too little of a row can be read");
            self.upkeep.is_stuck = true;
        }
        self.upkeep.repairing -= 1;
        if let Some(end) = self.upkeep.reaching.filter(|_| self.upkeep.repairing == 0) {
            self.record.repaired = end;
            if end == self.layout.rows {
                self.record.set(Superblock::UNSYNCED, false);
                (self.record.stale, self.upkeep.must_record) = (0, true);
            }
        }
    }

    /// Runs until the superblocks are written and, if it is stopping, all else has ended.
    pub(crate) fn settle(&mut self, clock: &mut impl Clock) -> Result<(), Error> {
        loop {
            let next = self.turn(clock.now());
            let is_idle = self.admitting.is_empty() && self.free.len() + 1 == self.slots.len();
            if !self.upkeep.holds_completions() && (is_idle || !self.upkeep.is_stopping) {
                break;
            }
            clock.wait_until(next);
        }
        match self.has_failed() {
            true => Err(Error::Failed("the array has lost more drives than it has parity".into())),
            false => Ok(()),
        }
    }

    /// Ends what is under way, and marks the drives as stopped in order. Returns those that are
    /// there, in the array's order. Without this, the next start resyncs the parity.
    pub fn stop(mut self, clock: &mut impl Clock) -> Result<Vec<D>, Error> {
        self.upkeep.is_stopping = true;
        self.end_windows();
        self.settle(clock)?;
        self.record.set(Superblock::IN_USE, false);
        self.upkeep.must_record = true;
        self.settle(clock)?;
        Ok(each(self.members.present)
            .filter_map(|index| Some(self.members.take(index)?.drive))
            .collect())
    }

    /// Takes out the member at this place, unless the array cannot do without it.
    pub fn remove(&mut self, index: usize, clock: &mut impl Clock) -> Result<D, Error> {
        let Some(name) = self.members.get(index).map(|member| member.name.clone()) else {
            return refuse(format!("the array has no member {index}"));
        };
        let lost = self.record.missing | self.record.stale | 1 << index;
        if count(lost) > self.layout.parity || self.record.has(Superblock::UNSYNCED) {
            return refuse(format!(
                "the array is {}, and would lose data without {name}",
                self.health()
            ));
        }
        let member = self.members.take(index).expect("it is there");
        self.settle(clock).map(|()| member.drive)
    }

    /// Rebuilds a missing member on a drive that is blank or was one, while the array runs.
    pub fn add(
        &mut self,
        (name, drive): (String, D),
        force: bool,
        clock: &mut impl Clock,
    ) -> Result<(), Error> {
        let mut member = Member::new(name, drive)?;
        let (info, name) = (member.drive.info(), member.name.clone());
        let Some(mut index) = each(self.record.missing).next() else {
            return refuse("the array lacks no drive".into());
        };
        if self.has_failed() || self.record.has(Superblock::UNSYNCED) {
            return refuse(
                "the array has too little to rebuild from; start it again with --force".into(),
            );
        } else if info.capacity < offset(self.layout.rows)
            || usize::from(info.depth) < self.slots.len()
        {
            return refuse(format!("{name} is smaller than the other drives"));
        }
        match member.examine(clock)? {
            Content::Member(own) if own.identity == self.record.identity => {
                index = if self.record.missing & 1 << own.index != 0 {
                    own.index.into()
                } else {
                    index
                };
            }
            Content::Member(_) | Content::Other if !force => return holds_data(&name),
            _ => {}
        }
        // No completion of the member before it is left to be taken for one of its own.
        self.settle(clock)?;
        self.members.insert(index, member);
        (self.record.stale, self.record.repaired) = (self.record.stale | 1 << index, 0);
        (self.upkeep.reaching, self.upkeep.is_stuck) = (None, false);
        self.check_extension(clock);
        self.measure_clocks(clock);
        self.settle(clock)
    }
}
