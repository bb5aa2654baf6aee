//! What an array does for its own sake: records who its members are, changes them, and stops in
//! order.

use flashrig_drive::{Clock, Drive};
use zerocopy::FromZeros;

use crate::assemble::{Content, holds_data, refuse};
use crate::journal::Journal;
use crate::layout::{Set, count, each, offset};
use crate::member::Member;
use crate::rows::{RECORDER, Slot, Work};
use crate::superblock::Superblock;
use crate::{Array, Error};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Starting,
    Running,
    Stopping,
}

pub(crate) struct Upkeep {
    pub(crate) phase: Phase,
    pub(crate) must_record: bool,
    is_recording: bool,
    /// What is being written. It claims no repair that its flush does not cover.
    pub(crate) recording: Superblock,
    /// The repairs under way, and the row that they reach; none if they have to be done again.
    pub(crate) repairing: usize,
    pub(crate) reaching: Option<u64>,
    pub(crate) is_stuck: bool,
    /// The rows in which unreadable pages are being written back.
    pub(crate) writing_back: usize,
}

impl Default for Upkeep {
    fn default() -> Self {
        Self {
            phase: Phase::Starting,
            must_record: false,
            is_recording: false,
            recording: Superblock::new_zeroed(),
            repairing: 0,
            reaching: None,
            is_stuck: false,
            writing_back: 0,
        }
    }
}

impl Upkeep {
    /// No write may start, or count as done, while the superblocks list a member that misses it.
    pub(crate) fn holds_completions(&self) -> bool {
        self.must_record || self.is_recording
    }
}

impl<D: Drive> Array<D> {
    pub(crate) fn missing(&self) -> Set {
        self.layout.all() & !self.members.present
    }

    pub(crate) fn has_failed(&self) -> bool {
        count(self.missing() | self.record.stale) > self.layout.parity
    }

    pub(crate) fn health(&self) -> &'static str {
        match self.record.has(Superblock::UNSYNCED) {
            _ if self.has_failed() => "failed",
            _ if self.upkeep.is_stuck => "stuck",
            true => "resyncing",
            false if self.record.stale != 0 => "rebuilding",
            false if self.record.missing != 0 => "degraded",
            false if self.members.with_journal(Journal::is_recovering) != 0 => "recovering",
            false => "clean",
        }
    }

    /// Whether it wants to be polled though no request is in flight.
    pub fn has_own_work(&self) -> bool {
        self.is_repairing()
            || self.upkeep.holds_completions()
            || self.upkeep.writing_back > 0
            || self.is_tending_journals()
    }

    fn is_tending_journals(&self) -> bool {
        self.slots[usize::from(RECORDER)].work == Work::Checkpoint
            || self.members.with_journal(|it| it.wants_flush() || it.is_recovering()) != 0
    }

    pub(crate) fn notice_losses(&mut self) {
        let missing = self.missing();
        if missing != self.record.missing {
            (self.record.missing, self.record.stale) = (missing, self.record.stale & !missing);
            if self.record.stale == 0 && !self.record.has(Superblock::UNSYNCED) {
                (self.record.repaired, self.upkeep.reaching) = (self.layout.rows, None);
            }
            self.upkeep.must_record = true;
            self.members_changed();
        }
    }

    /// Starts the array's own work that is due.
    pub(crate) fn keep_up(&mut self) {
        // A repair leaves pages alone that read as they should, so those must have been flushed.
        let may_repair = self.upkeep.phase == Phase::Running && !self.upkeep.holds_completions();
        if may_repair && self.upkeep.repairing == 0 && self.is_repairing() {
            self.start_repairs();
        }
        if self.slot(RECORDER).work != Work::None {
            return;
        }
        // The drives of a failed array keep their word, so that it can start again with them all.
        if std::mem::take(&mut self.upkeep.must_record) && !self.has_failed() {
            self.record.advance();
            (self.upkeep.recording, self.upkeep.is_recording) = (self.record, true);
            self.begin(Slot::new(Work::Record, None, 0, 0, 0));
        } else if let members @ 1.. = self.members.with_journal(Journal::wants_flush) {
            self.begin(Slot::new(Work::Checkpoint, None, 0, 0, members));
        }
    }

    pub(crate) fn record_ended(&mut self) {
        self.upkeep.is_recording = false;
        self.record.reached_all();
    }

    /// Asks the members whether they have lost power, and starts to repair those that have. Reads
    /// and flushes are right without this, which only brings [`Self::state`] up to date.
    pub fn check_members(&mut self, clock: &mut impl Clock) {
        for index in each(self.members.present) {
            let member = self.members.get(index).expect("it is present");
            member.check_power(clock.now(), &mut self.counters);
        }
    }

    /// Runs until the superblocks are written and, if it is starting or stopping, all else has ended.
    pub(crate) fn settle(&mut self, clock: &mut impl Clock) -> Result<(), Error> {
        loop {
            let next = self.turn(clock.now());
            let is_idle = self.admitting.is_empty()
                && self.free.len() + 1 == self.slots.len()
                && !self.is_tending_journals();
            if !self.upkeep.holds_completions() && (is_idle || self.upkeep.phase == Phase::Running)
            {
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
    /// there, in the array's order. Without this, the next start has to recover.
    pub fn stop(mut self, clock: &mut impl Clock) -> Result<Vec<D>, Error> {
        self.upkeep.phase = Phase::Stopping;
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
        member.open_journal(force, clock.now());
        member.start_journal(&self.record, index);
        self.members.insert(index, member);
        self.record.journaled = self.members.with_journal(|_| true);
        (self.record.stale, self.record.repaired) = (self.record.stale | 1 << index, 0);
        (self.upkeep.reaching, self.upkeep.is_stuck) = (None, false);
        self.check_extension(clock);
        self.measure_clocks(clock);
        self.settle(clock)
    }
}
