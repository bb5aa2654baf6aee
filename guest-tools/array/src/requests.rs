//! The array as a [`Drive`]: takes requests apart into rows, and ends them with their last.

use std::ops::Range;
use std::os::fd::BorrowedFd;

use flashrig_drive::{Completed, Drive, Error, Info, Nanos, Tag};
use flashrig_nvme::io::{BlocksCdw12, DatasetCdw10, DatasetCdw11, DatasetRange, IoOpcode};
use flashrig_nvme::{Command, Status};
use zerocopy::FromBytes;

use crate::layout::Set;
use crate::rows::{Slot, Work};
use crate::{Array, PAGE};

/// What one Write Zeroes can cover on a member with blocks of 512 bytes.
pub(crate) const MOST_CLEARED_ROWS: u64 = 8192;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    #[default]
    Read,
    Write,
    Zero,
    /// Zeroes the whole stripes in its range, and leaves the rest.
    Discard,
    Flush,
}

#[derive(Clone, Default)]
pub(crate) struct Request {
    pub(crate) kind: Kind,
    pub(crate) fua: bool,
    blocks: Range<u64>,
    /// The first block whose row has not started.
    cursor: u64,
    /// Its slots, and one more until all have started.
    outstanding: u32,
    failure: Option<Status>,
}

impl<D: Drive> Array<D> {
    fn decode(&self, tag: Tag, command: Command, bytes: usize) -> Result<Request, Status> {
        let (mut first, mut blocks) = (command.slba(), command.blocks());
        let kind = match IoOpcode(command.opcode) {
            IoOpcode::READ | IoOpcode::WRITE if blocks as usize * PAGE != bytes => {
                return Err(Status::INVALID_FIELD);
            }
            IoOpcode::READ => Kind::Read,
            IoOpcode::WRITE => Kind::Write,
            IoOpcode::WRITE_ZEROES => Kind::Zero,
            IoOpcode::FLUSH => {
                (first, blocks) = (0, 1);
                Kind::Flush
            }
            IoOpcode::DATASET_MANAGEMENT if DatasetCdw10::from(command.cdw10).nr() == 0 => {
                let list = DatasetRange::read_from_prefix(&self.buffer(tag)[..bytes]);
                let (range, _) = list.map_err(|_| Status::INVALID_FIELD)?;
                let deallocates = DatasetCdw11::from(command.cdw11).ad();
                (first, blocks) = (range.slba, if deallocates { range.blocks } else { 0 });
                Kind::Discard
            }
            _ => return Err(Status::INVALID_OPCODE),
        };
        let end = first.checked_add(blocks.into()).filter(|&end| end <= self.layout.blocks());
        let (blocks, fua) =
            (first..end.ok_or(Status::LBA_OUT_OF_RANGE)?, BlocksCdw12::from(command.cdw12).fua());
        Ok(Request { kind, fua, blocks, cursor: first, outstanding: 1, failure: None })
    }

    fn buffer(&self, tag: Tag) -> &[u8] {
        &self.buffers[usize::from(tag) * self.info.buffer_bytes..][..self.info.buffer_bytes]
    }

    /// Where in [`Self::buffers`] a request has its page of this row and role.
    pub(crate) fn place_in_buffers(&self, tag: Tag, row: u64, role: usize) -> Range<usize> {
        let page = self.layout.block(row, role) - self.requests[usize::from(tag)].blocks.start;
        let start = usize::from(tag) * self.info.buffer_bytes + page as usize * PAGE;
        start..start + PAGE
    }

    /// Starts rows while there are slots.
    fn admit(&mut self) {
        while let Some(&tag) = self.admitting.front() {
            let request = &self.requests[usize::from(tag)];
            if request.cursor >= request.blocks.end {
                self.admitting.pop_front();
                self.release(tag, Ok(()));
            } else if self.free.is_empty() || !self.admit_part(tag) {
                return;
            }
        }
    }

    /// Moves the request's cursor on. False if it must wait.
    fn admit_part(&mut self, tag: Tag) -> bool {
        let Request { kind, cursor, blocks: Range { start, end }, .. } =
            self.requests[usize::from(tag)];
        let (chunk, stripe) = (u64::from(self.layout.chunk_pages), self.layout.stripe_blocks());
        let (row, first_role) = self.layout.place(cursor);
        let (stripe_start, stripe_end) =
            (cursor - cursor % stripe, cursor - cursor % stripe + stripe);
        let whole_stripes = if cursor == stripe_start { (end - cursor) / stripe } else { 0 };
        let (work, roles, next) = match kind {
            Kind::Flush => (Some(Work::Flush), 0, end),
            Kind::Zero | Kind::Discard if whole_stripes > 0 => {
                let stripes = whole_stripes.min(MOST_CLEARED_ROWS / chunk);
                let rows = row..row + stripes * chunk;
                if !self.clearing.is_empty() || self.slots.iter().any(|it| it.is_within(&rows)) {
                    return false;
                }
                self.clearing = rows;
                (Some(Work::Clear), 0, cursor + stripes * stripe)
            }
            Kind::Discard => (None, 0, stripe_end),
            _ if self.clearing.contains(&row) => return false,
            _ => {
                let roles = (end.min(stripe_end) - cursor).div_ceil(chunk);
                // A chunk's worth of blocks has met each row of the stripe.
                let is_last = cursor + 1 == start.max(stripe_start) + chunk;
                let next = if is_last { stripe_end } else { cursor + 1 };
                let work = if kind == Kind::Read { Work::Read } else { Work::Write };
                (Some(work), (((1 as Set) << roles) - 1) << first_role, next)
            }
        };
        let request = &mut self.requests[usize::from(tag)];
        request.cursor = next;
        if let Some(work) = work {
            request.outstanding += 1;
            let rotation = self.layout.rotation(row);
            self.begin(Slot::new(work, Some(tag), row, rotation, roles));
        }
        true
    }

    /// One part of a request has ended.
    pub(crate) fn release(&mut self, tag: Tag, outcome: Result<(), Status>) {
        let request = &mut self.requests[usize::from(tag)];
        request.failure = request.failure.or(outcome.err());
        request.outstanding -= 1;
        if request.outstanding == 0 {
            self.done.push_back(Completed::new(tag, request.failure.unwrap_or(Status::SUCCESS), 0));
        }
    }

    pub(crate) fn has_requests(&self) -> bool {
        !self.admitting.is_empty() || self.slots.iter().any(|slot| slot.owner.is_some())
    }

    /// Does all that can be done at `now`, and returns when there is more.
    pub(crate) fn turn(&mut self, now: Nanos) -> Nanos {
        self.now = self.now.max(now);
        self.tend_windows();
        loop {
            self.notice_losses();
            while let Some((member, done)) = self.members.ended.pop_front() {
                self.member_ended(member, done);
            }
            while let Some(slot) = self.locks.granted.pop() {
                self.locked(slot);
            }
            self.admit();
            self.keep_up();
            let has_committed = self.commit_waiting();
            self.members.poll(now, &mut self.counters);
            let has_news = has_committed || self.record.missing != self.missing();
            if !has_news && self.members.ended.is_empty() && self.locks.granted.is_empty() {
                return self.members.next_deadline();
            }
        }
    }
}

impl<D: Drive> Drive for Array<D> {
    fn info(&self) -> Info {
        self.info
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        assert!(bytes <= self.info.buffer_bytes, "the transfer is larger than its buffer");
        assert_eq!(self.requests[usize::from(tag)].outstanding, 0, "tag {tag} is in use");
        match self.decode(tag, command, bytes) {
            Ok(request) => {
                self.requests[usize::from(tag)] = request;
                self.admitting.push_back(tag);
            }
            Err(status) => self.done.push_back(Completed::new(tag, status, 0)),
        }
    }

    fn poll(&mut self, now: Nanos, _: Nanos) -> Result<Nanos, Error> {
        let next = self.turn(now);
        Ok(if self.done.is_empty() || self.upkeep.holds_completions() { next } else { now })
    }

    fn prepare_to_sleep(&mut self) -> Result<Option<BorrowedFd<'_>>, Error> {
        self.members.prepare_to_sleep()
    }

    fn reap(&mut self, _: Nanos) -> Result<Option<Completed>, Error> {
        Ok(if self.upkeep.holds_completions() { None } else { self.done.pop_front() })
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        into.copy_from_slice(&self.buffer(tag)[..into.len()]);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        assert!(data.len() <= self.info.buffer_bytes, "the transfer is larger than its buffer");
        self.buffers[usize::from(tag) * self.info.buffer_bytes..][..data.len()]
            .copy_from_slice(data);
    }
}
