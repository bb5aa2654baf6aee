//! Gets the pages of a row that a read or a write needs: from their own members if those are
//! there and not busy, and else from the rest of the row. This is where the policies differ.

use flashrig_drive::{Completed, Drive, Nanos, Tag};
use flashrig_nvme::io::{HintsCdw13, IoOpcode};
use flashrig_nvme::{Command, Status};

use crate::layout::{Set, count, each, offset};
use crate::parity::{self, Page};
use crate::rows::{Slot, Work};
use crate::{Array, MAX_WIDTH, PAGE, Policy};

/// How far a slot's reads have come, by role.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reads {
    pub(crate) wanted: Set,
    pub(crate) have: Set,
    unreadable: Set,
    /// Those among them that their member could not read from its media.
    pub(crate) damaged: Set,
    /// Those whose page has come from a journal, whatever their member will answer.
    from_journal: Set,
    /// Those to keep away from, and until when.
    busy: Set,
    busy_until: [Nanos; MAX_WIDTH],
    failed_fast: Set,
}

pub(crate) enum Gathered {
    All,
    NotYet,
    Lost,
}

/// Up to `most` of a set, those with the least keys.
fn pick<K: Ord>(mut set: Set, most: usize, key: impl Fn(usize) -> K) -> Set {
    while count(set) > most {
        set &= !(1 << each(set).max_by_key(|&role| key(role)).expect("it is not empty"));
    }
    set
}

impl<D: Drive> Array<D> {
    /// The roles of the members whose turn it is to collect.
    fn roles_in_turn(&self, id: Tag) -> Set {
        let members = self.windows.as_ref().map_or(0, |windows| windows.busy(self.now));
        self.layout.roles(self.slots[usize::from(id)].rotation, members)
    }

    pub(crate) fn want(&mut self, id: Tag, wanted: Set) {
        let busy = if self.policy == Policy::Windows { self.roles_in_turn(id) } else { 0 };
        let slot = self.slot(id);
        (slot.reads.wanted, slot.reads.busy) = (wanted, busy);
        if slot.work == Work::Read && slot.is_locked && self.policy == Policy::Proactive {
            self.read_roles(id, self.layout.all() & !self.unreliable_roles(id), false);
        }
    }

    pub(crate) fn read_roles(&mut self, id: Tag, roles: Set, fails_fast: bool) {
        let slot = self.slot(id);
        (slot.pending, slot.reads.busy) = (slot.pending | roles, slot.reads.busy & !roles);
        let (row, rotation) = (slot.row, slot.rotation);
        let cdw13 =
            HintsCdw13::new().with_pl(if fails_fast { HintsCdw13::FAIL_FAST } else { 0 }).into();
        let (width, mut from_journal) = (self.layout.width, 0);
        for role in each(roles) {
            let member = self.members.get((rotation + role) % width).expect("it is present");
            // Nothing shows that a member has lost its cache, so the journal's page counts. The
            // member is read all the same, so that a read takes the time that the drive gives it.
            if let Some(page) = member.journal.as_ref().and_then(|it| it.unflushed_page(row)) {
                self.pages[usize::from(id) * width + role] = *page;
                from_journal |= 1 << role;
            }
            member.submit(
                id,
                Command { cdw13, ..member.command(IoOpcode::READ, offset(row), 1) },
                PAGE,
            );
        }
        let reads = &mut self.slot(id).reads;
        reads.from_journal = reads.from_journal & !roles | from_journal;
        self.counters.member_reads += count(roles) as u64;
    }

    pub(crate) fn read_ended(&mut self, id: Tag, member: usize, role: usize, done: Completed) {
        let Slot { row, ref mut reads, .. } = self.slots[usize::from(id)];
        match self.members.get(member) {
            Some(member) if done.status.is_success() => {
                let page = &mut self.pages[usize::from(id) * self.layout.width + role];
                if reads.from_journal & 1 << role == 0 {
                    member.drive.read_buffer(id, &mut page.0);
                } else if member.journal.as_ref().is_some_and(|journal| journal.is_cached(row)) {
                    let mut answer = Page::ZERO;
                    member.drive.read_buffer(id, &mut answer.0);
                    if answer != *page {
                        member.check_power(self.now, &mut self.counters);
                    }
                }
                reads.have |= 1 << role;
            }
            Some(_)
                if done.status.is(Status::FAST_FAILED) && reads.failed_fast & 1 << role == 0 =>
            {
                (reads.busy, reads.failed_fast) =
                    (reads.busy | 1 << role, reads.failed_fast | 1 << role);
                reads.busy_until[role] = self.now + Nanos::micros((done.result as u32).into());
                let at_once =
                    each(reads.failed_fast).filter(|&role| reads.busy_until[role] > self.now);
                self.counters.rows_over_parity +=
                    u64::from(at_once.count() == self.layout.parity + 1);
                self.counters.fast_failed_reads += 1;
            }
            _ => {
                reads.unreadable |= 1 << role;
                reads.damaged |= Set::from(done.status.is(Status::UNRECOVERED_READ_ERROR)) << role;
            }
        }
    }

    /// Sends the reads that are needed now.
    pub(crate) fn gather(&mut self, id: Tag) -> Gathered {
        let Slot { row, pending, is_locked, reads, .. } = *self.slot(id);
        let (lacking, data) = (reads.wanted & !reads.have, self.layout.data());
        if lacking == 0 {
            return Gathered::All;
        } else if is_locked && count(reads.have) >= data {
            let missing = self.layout.all() & !reads.have;
            parity::recover(self.pages_of(id), data, missing);
            self.slot(id).reads.have = self.layout.all();
            self.counters.reconstructions += 1;
            return Gathered::All;
        }
        let unreadable = (self.unreliable_roles(id) | reads.unreadable) & !(reads.have | pending);
        let busy = reads.busy & !unreadable;
        let open = self.layout.all() & !(reads.have | pending | unreadable | busy);
        // With no page to spare, a read that fails fast could only be sent again.
        let flags = self.policy.flags_reads() && count(unreadable) < self.layout.parity;
        if lacking & (unreadable | busy) == 0 {
            self.read_roles(id, lacking & open, flags);
            return Gathered::NotYet;
        } else if !is_locked {
            // A write may have come between what was read so far and what is yet to be.
            if pending == 0 {
                self.slot(id).reads.have = 0;
                if self.locks.take(row, id, false) {
                    self.locks.granted.push(id);
                }
            }
            return Gathered::NotYet;
        }

        let (short, in_turn) =
            (data.saturating_sub(count(reads.have | pending)), self.roles_in_turn(id));
        let heeds_time = self.policy != Policy::FastFail;
        let is_extra = |role: usize| reads.wanted & 1 << role == 0;
        let quick = pick(open, short, |role| (is_extra(role), in_turn & 1 << role != 0));
        let slow = pick(busy, short - count(quick), |role| {
            (heeds_time.then_some(reads.busy_until[role]), is_extra(role))
        });
        let is_enough = count(quick | slow) == short;
        if lacking & unreadable == 0 && (!is_enough || lacking & busy & !slow == 0) {
            self.read_roles(id, lacking & (open | busy), false);
        } else if is_enough {
            self.read_roles(id, quick, flags && heeds_time);
            self.read_roles(id, slow, false);
        } else {
            return Gathered::Lost;
        }
        Gathered::NotYet
    }
}
