//! Makes the writes of a row one transaction, which closes the write hole.
//!
//! Each member's change goes into that member's journal, then the transaction's number goes into
//! their commit marks, and only then are the writes sent. Transactions follow one another, so the
//! highest mark on any member tells which are whole. After a crash those are replayed and the
//! others dropped, and every row agrees with its parity, whichever members are left.

use flashrig_drive::{Clock, Drive, Tag};

use crate::journal::{Change, Contents};
use crate::layout::{Set, count, each};
use crate::rows::{Slot, Work};
use crate::{Array, Error, MAX_WIDTH};

impl<D: Drive> Array<D> {
    /// Writes these roles of the slot's row, or zeroes the rows that are being cleared, and ends.
    pub(crate) fn finish_with(&mut self, id: Tag, written: Set) {
        let slot = self.slot(id);
        (slot.is_writing, slot.written) = (true, written);
        if written == 0 || self.committing.is_empty() && self.commit(id) {
            self.go_on(id);
        } else {
            self.committing.push_back(id);
        }
    }

    /// Sends the writes that have waited and now can go. Returns whether there were any.
    pub(crate) fn commit_waiting(&mut self) -> bool {
        let (waiting, present) = (self.committing.len(), self.members.present);
        while let Some(&id) = self.committing.front()
            && self.commit(id)
        {
            self.committing.pop_front();
            self.go_on(id);
        }
        // A member that has left on the way is news as well.
        self.committing.len() != waiting || self.members.present != present
    }

    /// False if the slot must wait.
    fn commit(&mut self, id: Tag) -> bool {
        // More harm is all that can come of writing to what is left.
        if self.has_failed() {
            return true;
        }
        let Slot { work, owner, row, rotation, written, .. } = *self.slot(id);
        let (roles, width) = (written & self.present_roles(id), self.layout.width);
        let rows = if work == Work::Clear { self.clearing.clone() } else { row..row + 1 };
        let members = || each(roles).map(|role| (role, (rotation + role) % width));
        let has_room = |(_, index)| {
            self.members.journal(index).is_none_or(|journal| journal.has_room_for(rows.clone()))
        };
        if self.upkeep.holds_completions() || !members().all(has_room) {
            return false;
        }

        let pages = &self.pages[usize::from(id) * width..][..width];
        let change = |role: usize| match work {
            Work::Clear => Change::Zeroes((rows.end - rows.start) as u32),
            _ => Change::Page(&pages[role]),
        };
        self.sequence += 1;
        let (mut cells, mut broken) = ([0; MAX_WIDTH], 0);
        for (role, index) in members() {
            if let Some(journal) = self.members.journal(index) {
                cells[role] = journal.prepare(self.sequence, row, change(role));
                broken |= Set::from(!journal.is_intact()) << index;
            }
        }
        for (role, index) in members() {
            match self.members.journal(index) {
                Some(journal) if broken != 0 => journal.release(cells[role]),
                Some(journal) => journal.commit(self.sequence),
                None => {}
            }
        }
        if broken != 0 {
            self.drop_without_journal(broken);
            return false;
        }

        let fua = owner.is_some_and(|tag| self.requests[usize::from(tag)].fua);
        for (role, index) in members() {
            let member = self.members.get(index).expect("it is present");
            if let Some(journal) = &mut member.journal {
                journal.sent(cells[role], row, change(role));
            }
            member.write(id, row, change(role), fua);
        }
        self.counters.member_writes += if work == Work::Clear { 0 } else { count(roles) as u64 };
        self.slot(id).pending |= roles;
        true
    }

    fn drop_without_journal(&mut self, members: Set) {
        for member in each(members).filter_map(|index| self.members.take(index)) {
            log::error!("{} leaves the array: its PMR is gone, or was overwritten", member.name);
        }
        self.notice_losses();
    }

    /// Replays the journals of an array that was not stopped in order. It may be cut short at any
    /// point, and be repeated with other members.
    pub(crate) fn recover(
        &mut self,
        journals: Vec<(usize, Contents)>,
        clock: &mut impl Clock,
    ) -> Result<(), Error> {
        // The members that are left out must be known as such before the others move on.
        self.upkeep.must_record = true;
        self.settle(clock)?;

        // All must have the highest mark before the first replays, as the one that has it may go.
        let committed = journals.iter().map(|(_, contents)| contents.committed).max().unwrap_or(0);
        let mut broken = 0;
        for &(index, _) in &journals {
            if let Some(journal) = self.members.journal(index) {
                journal.commit(committed);
                broken |= Set::from(!journal.is_intact()) << index;
            }
        }
        self.drop_without_journal(broken);
        self.settle(clock)?;

        for (index, contents) in journals {
            if let Some(journal) = self.members.journal(index) {
                journal.restore(contents, committed);
            }
        }
        self.settle(clock)
    }
}
