//! The work in a slot, from its lock to its last command: a row's read, write or repair, or a
//! command that goes to all members.

use std::ops::Range;

use flashrig_drive::{Completed, Drive, Tag};
use flashrig_nvme::Status;
use flashrig_nvme::io::IoOpcode;

use crate::gather::{Gathered, Reads};
use crate::layout::{Set, count, each};
use crate::parity::{self, Page};
use crate::requests::Kind;
use crate::superblock::Superblock;
use crate::{Array, PAGE};

/// The slot that is kept for the superblocks and for checkpoints.
pub(crate) const RECORDER: Tag = 0;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Work {
    /// It is free, or waits only for reads that are no longer needed.
    #[default]
    None,
    Read,
    Write,
    Repair,
    /// A repair of the pages that a read or a write has found unreadable.
    WriteBack,
    Flush,
    /// A flush that a journal needs.
    Checkpoint,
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
    /// The roles that it was started for.
    pub(crate) asked: Set,
    /// Those that it writes.
    pub(crate) written: Set,
    /// Those with a command at their member.
    pub(crate) pending: Set,
    pub(crate) is_locked: bool,
    /// Whether it is past its reads.
    pub(crate) is_writing: bool,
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

    fn is_on_a_row(&self) -> bool {
        matches!(self.work, Work::Read | Work::Write | Work::Repair | Work::WriteBack)
    }

    pub(crate) fn is_within(&self, rows: &Range<u64>) -> bool {
        self.is_on_a_row() && rows.contains(&self.row)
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

    /// Takes a free slot, unless it is for [`RECORDER`].
    pub(crate) fn begin(&mut self, slot: Slot) {
        let id = if matches!(slot.work, Work::Record | Work::Checkpoint) {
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
            Work::Write | Work::Repair | Work::WriteBack => {
                if self.locks.take(slot.row, id, true) {
                    self.locked(id);
                }
                return;
            }
            Work::Clear => return self.finish_with(id, self.layout.all()),
            Work::Checkpoint => self.flush_roles(id, slot.asked),
            _ => self.flush_roles(id, self.layout.all()),
        }
        self.go_on(id);
    }

    pub(crate) fn locked(&mut self, id: Tag) {
        self.slot(id).is_locked = true;
        match self.slot(id).work {
            Work::Write => self.want(id, self.needed_to_write(id)),
            Work::Repair | Work::WriteBack => {
                let unreadable = self.slot(id).asked;
                self.read_roles(id, self.present_roles(id) & !unreadable, false);
            }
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
        let was_read = !slot.is_writing && (slot.work == Work::None || slot.is_on_a_row());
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

    pub(crate) fn go_on(&mut self, id: Tag) {
        let Slot { work, pending, is_writing, .. } = *self.slot(id);
        match work {
            Work::Read | Work::Write if !is_writing => match self.gather(id) {
                Gathered::Lost => self.end(id, Err(Status::UNRECOVERED_READ_ERROR)),
                Gathered::All if work == Work::Read => self.deliver(id),
                Gathered::All if self.slot(id).pending == 0 => self.write(id),
                _ => {}
            },
            _ if pending != 0 => {}
            Work::None => self.vacate(id),
            Work::Repair | Work::WriteBack if !is_writing => self.repair(id),
            Work::Record if !is_writing => {
                self.slot(id).is_writing = true;
                self.write_superblocks(id);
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

    fn flush_roles(&mut self, id: Tag, roles: Set) {
        let (roles, rotation) = (roles & self.present_roles(id), self.slot(id).rotation);
        for role in each(roles) {
            self.members
                .get((rotation + role) % self.layout.width)
                .expect("it is present")
                .flush(id);
        }
        self.slot(id).pending |= roles;
    }

    /// In this slot the roles are the members' places.
    fn write_superblocks(&mut self, id: Tag) {
        for index in each(self.members.present) {
            let member = self.members.get(index).expect("it is present");
            member.drive.write_buffer(id, &self.upkeep.recording.page_of(index).0);
            member.submit(id, member.command(IoOpcode::WRITE, 0, 1).with_fua(), PAGE);
        }
        self.slot(id).pending = self.members.present;
    }

    pub(crate) fn end(&mut self, id: Tag, outcome: Result<(), Status>) {
        let slot = *self.slot(id);
        *self.slot(id) = Slot { work: Work::None, owner: None, ..slot };
        if slot.is_locked {
            self.locks.release(slot.row);
        }
        match slot.work {
            Work::Record => return self.record_ended(),
            Work::Checkpoint => return,
            Work::Repair => self.repair_ended(outcome.is_ok()),
            Work::WriteBack => self.upkeep.writing_back -= 1,
            Work::Clear => self.clearing = 0..0,
            _ => {}
        }
        if let Some(owner) = slot.owner {
            self.release(owner, outcome);
        }
        if slot.pending == 0 {
            self.vacate(id);
        }
    }
}
