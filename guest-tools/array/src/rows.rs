//! The work in a slot, from its lock to its last command: a row's read, write or repair, or a
//! command that goes to all members.

use std::ops::Range;

use flashrig_drive::{Completed, Drive, Tag};
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::{Command, Status};

use crate::gather::{Gathered, Reads};
use crate::layout::{Set, count, each, offset};
use crate::parity::{self, Page};
use crate::requests::Kind;
use crate::superblock::Superblock;
use crate::{Array, PAGE};

/// The slot that is kept for writing the superblocks.
pub(crate) const RECORDER: Tag = 0;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Work {
    /// It is free, or waits only for reads that are no longer needed.
    #[default]
    None,
    Read,
    Write,
    Repair,
    Flush,
    Clear,
    /// A flush, and then the superblocks.
    Record,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Slot {
    pub(crate) work: Work,
    pub(crate) owner: Option<Tag>,
    pub(crate) row: u64,
    pub(crate) rotation: usize,
    /// The roles that its request reads or writes.
    asked: Set,
    /// Those with a command at their member.
    pub(crate) pending: Set,
    pub(crate) is_locked: bool,
    /// Whether it is past its reads.
    is_writing: bool,
    pub(crate) reads: Reads,
}

impl Slot {
    pub(crate) fn new(
        work: Work,
        owner: Option<Tag>,
        row: u64,
        rotation: usize,
        asked: Set,
    ) -> Self {
        Self { work, owner, row, rotation, asked, ..Self::default() }
    }

    pub(crate) fn is_within(&self, rows: &Range<u64>) -> bool {
        matches!(self.work, Work::Read | Work::Write | Work::Repair) && rows.contains(&self.row)
    }
}

impl<D: Drive> Array<D> {
    pub(crate) fn slot(&mut self, id: Tag) -> &mut Slot {
        &mut self.slots[usize::from(id)]
    }

    /// By role.
    pub(crate) fn pages_of(&mut self, id: Tag) -> &mut [Page] {
        &mut self.pages[usize::from(id) * self.layout.width..][..self.layout.width]
    }

    pub(crate) fn present_roles(&self, id: Tag) -> Set {
        self.layout.roles(self.slots[usize::from(id)].rotation, self.members.present)
    }

    /// The roles whose pages are missing from the slot's row, or may be wrong.
    pub(crate) fn unreliable_roles(&self, id: Tag) -> Set {
        let Slot { row, rotation, .. } = self.slots[usize::from(id)];
        let missing = self.layout.all() & !self.present_roles(id);
        match self.record.has(Superblock::UNSYNCED) {
            _ if row < self.record.repaired => missing,
            true => missing | self.layout.parity_roles(),
            false => missing | self.layout.roles(rotation, self.record.stale),
        }
    }

    /// Takes a free slot, unless it is for the superblocks.
    pub(crate) fn begin(&mut self, slot: Slot) {
        let id = if slot.work == Work::Record {
            RECORDER
        } else {
            self.free.pop().expect("one is free")
        };
        *self.slot(id) = slot;
        match slot.work {
            Work::Read => {
                // It needs the lock only to reconstruct, so it need not wait behind a write yet.
                self.slot(id).is_locked = self.locks.try_take(slot.row, false);
                self.want(id, slot.asked);
            }
            Work::Write | Work::Repair => {
                if self.locks.take(slot.row, id, true) {
                    self.locked(id);
                }
                return;
            }
            _ => self.write_roles(id, self.layout.all()),
        }
        self.go_on(id);
    }

    pub(crate) fn locked(&mut self, id: Tag) {
        self.slot(id).is_locked = true;
        match self.slot(id).work {
            Work::Write => self.want(id, self.needed_to_write(id)),
            Work::Repair => self.read_roles(id, self.present_roles(id), false),
            _ => {}
        }
        self.go_on(id);
    }

    /// The old pages that new parity follows from: those that change and the old parity, or all
    /// that stay.
    fn needed_to_write(&self, id: Tag) -> Set {
        let (asked, parity) = (self.slots[usize::from(id)].asked, self.layout.parity_roles());
        let changed = match parity & self.present_roles(id) {
            0 => return 0,
            parity => asked | parity,
        };
        let cost = |roles| match roles & self.unreliable_roles(id) {
            0 => count(roles),
            _ => self.layout.data(),
        };
        let kept = self.layout.all() & !(asked | parity);
        if cost(changed) < cost(kept) { changed } else { kept }
    }

    pub(crate) fn member_ended(&mut self, member: usize, done: Completed) {
        let (id, width) = (done.tag, self.layout.width);
        let slot = self.slot(id);
        let role = (member + width - slot.rotation) % width;
        slot.pending &= !(1 << role);
        let was_read = !slot.is_writing
            && matches!(slot.work, Work::None | Work::Read | Work::Write | Work::Repair);
        let is_harmless = done.status.is_success()
            || was_read
                && [Status::FAST_FAILED, Status::UNRECOVERED_READ_ERROR]
                    .iter()
                    .any(|&it| done.status.is(it));
        if !is_harmless && let Some(member) = self.members.take(member) {
            log::error!(
                "{} leaves the array: it failed a command with {:?}",
                member.name,
                done.status
            );
            self.notice_losses();
        }
        if was_read {
            self.read_ended(id, member, role, done);
        }
        self.go_on(id);
    }

    fn go_on(&mut self, id: Tag) {
        let Slot { work, pending, is_writing, .. } = *self.slot(id);
        match work {
            Work::Read | Work::Write if !is_writing => match self.gather(id) {
                Gathered::Lost => self.end(id, Err(Status::UNRECOVERED_READ_ERROR)),
                Gathered::All if work == Work::Read => self.deliver(id),
                Gathered::All if self.slot(id).pending == 0 => self.write(id),
                _ => {}
            },
            _ if pending != 0 => {}
            Work::None => self.free.push(id),
            Work::Repair if !is_writing => self.repair(id),
            Work::Record if !is_writing => {
                self.slot(id).is_writing = true;
                self.write_roles(id, self.layout.all());
                self.go_on(id);
            }
            _ => self.end(id, if self.has_failed() { Err(Status::WRITE_FAULT) } else { Ok(()) }),
        }
    }

    fn deliver(&mut self, id: Tag) {
        let Slot { owner, row, asked, .. } = *self.slot(id);
        for role in each(asked) {
            let place = self.place_in_buffers(owner.expect("a read has one"), row, role);
            let page = &self.pages[usize::from(id) * self.layout.width + role];
            self.buffers[place].copy_from_slice(&page.0);
        }
        self.end(id, Ok(()));
    }

    fn write(&mut self, id: Tag) {
        let Slot { owner, row, asked, reads, .. } = *self.slot(id);
        let (owner, data, width) =
            (owner.expect("a write has one"), self.layout.data(), self.layout.width);
        let has_old_parity = reads.wanted & self.layout.parity_roles() != 0;
        for role in each(asked) {
            let new = match self.requests[usize::from(owner)].kind {
                Kind::Write => &self.buffers[self.place_in_buffers(owner, row, role)],
                _ => &Page::ZERO.0,
            };
            let pages = &mut self.pages[usize::from(id) * width..][..width];
            match has_old_parity {
                true => parity::replace(pages, data, role, new.try_into().expect("it is a page")),
                false => pages[role].0.copy_from_slice(new),
            }
        }
        if !has_old_parity {
            let (data, parity) = self.pages_of(id).split_at_mut(data);
            parity::encode(data, parity);
        }
        self.finish_with(id, asked | self.layout.parity_roles());
    }

    /// Writes only what is wrong, so that a drive's zeros stay free of memory and of wear.
    fn repair(&mut self, id: Tag) {
        let (have, data) = (self.slot(id).reads.have, self.layout.data());
        let unknown = self.unreliable_roles(id) | self.layout.all() & !have;
        if count(unknown) > self.layout.parity {
            return self.end(id, Err(Status::UNRECOVERED_READ_ERROR));
        }
        let (pages, mut old) = (self.pages_of(id), [Page::ZERO; 2]);
        each(unknown).zip(&mut old).for_each(|(role, old)| *old = pages[role]);
        parity::recover(pages, data, unknown);
        let is_right = |&(role, old): &(usize, &Page)| have & 1 << role != 0 && pages[role] == *old;
        let right =
            each(unknown).zip(&old).filter(is_right).fold(0, |set, (role, _)| set | 1 << role);
        let wrong = unknown & !right & self.present_roles(id);
        self.counters.repaired_pages += count(wrong) as u64;
        self.finish_with(id, wrong);
    }

    fn finish_with(&mut self, id: Tag, written: Set) {
        self.slot(id).is_writing = true;
        // More harm is all that can come of writing to what is left.
        self.write_roles(id, if self.has_failed() { 0 } else { written });
        self.go_on(id);
    }

    /// Sends the slot's command, other than a read, to those of these roles that have a member.
    fn write_roles(&mut self, id: Tag, roles: Set) {
        let Slot { work, owner, row, rotation, is_writing, .. } = *self.slot(id);
        let fua =
            work == Work::Record || owner.is_some_and(|tag| self.requests[usize::from(tag)].fua);
        let ((cleared, rows), width) = (self.cleared_part(), self.layout.width);
        let roles = roles & self.present_roles(id);
        for role in each(roles) {
            let index = (rotation + role) % width;
            let member = self.members.get(index).expect("it is present");
            let (command, bytes) = match work {
                Work::Record if is_writing => {
                    member.drive.write_buffer(id, &self.upkeep.recording.page_of(index).0);
                    (member.command(IoOpcode::WRITE, 0, 1), PAGE)
                }
                Work::Record | Work::Flush => {
                    member.submit(id, Command::io(IoOpcode::FLUSH), 0);
                    continue;
                }
                Work::Clear => (member.command(IoOpcode::WRITE_ZEROES, cleared, rows), 0),
                _ => {
                    member.drive.write_buffer(id, &self.pages[usize::from(id) * width + role].0);
                    self.counters.member_writes += 1;
                    (member.command(IoOpcode::WRITE, offset(row), 1), PAGE)
                }
            };
            member.submit(id, if fua { command.with_fua() } else { command }, bytes);
        }
        self.slot(id).pending |= roles;
    }

    fn end(&mut self, id: Tag, outcome: Result<(), Status>) {
        let slot = *self.slot(id);
        *self.slot(id) = Slot { work: Work::None, owner: None, ..slot };
        if slot.is_locked {
            self.locks.release(slot.row);
        }
        match slot.work {
            Work::Record => return self.upkeep.is_recording = false,
            Work::Repair => self.repair_ended(outcome.is_ok()),
            Work::Clear => self.clearing = 0..0,
            _ => {}
        }
        if let Some(owner) = slot.owner {
            self.release(owner, outcome);
        }
        if slot.pending == 0 {
            self.free.push(id);
        }
    }
}
