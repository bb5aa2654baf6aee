//! What is in no stream: reads, orderless writes and flushes.

use std::ops::Range;

use flashrig_drive::Completed;
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::{Command, Status};

use crate::link::Work;
use crate::volume::{Awaited, Ticket, Volume};
use crate::{Error, Result};

/// What one Write Zeroes covers with the smallest blocks.
const MOST_ZEROS: u64 = 32 << 20;
const MOST_TRIES: u32 = 8;

/// One command of an operation.
pub(crate) struct Part {
    operation: u64,
    pub(crate) command: Command,
    pub(crate) data: Vec<u8>,
    /// The bytes that it brings back.
    pub(crate) returned: usize,
    pub(crate) tries: u32,
}

impl Part {
    /// Whether it has met a drive that was reset or has lost power, and not too often.
    pub(crate) fn needs_repair(&self, status: Status) -> bool {
        let causes = [Status::LEASE_EXPIRED, Status::ABORT_REQUESTED];
        let is_path_error = status.0 >> 8 & 7 == 3;
        let may_pass = is_path_error || causes.iter().any(|&cause| status.is(cause));
        // Ordered writes may be counting on the same flush.
        let has_not_flushed = self.command.opcode == IoOpcode::FLUSH.0 && !status.is_success();
        may_pass && self.tries < MOST_TRIES || has_not_flushed
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Kept {
    /// Unless it fails.
    #[default]
    No,
    /// With the volume's data from this offset.
    Read(u64),
    /// With what its one command returned.
    Answer,
}

#[derive(Default)]
pub(crate) struct Operation {
    left: usize,
    kept: Kept,
    pub(crate) data: Vec<u8>,
    pub(crate) result: u64,
    pub(crate) failure: Option<(usize, Status)>,
}

impl Operation {
    pub(crate) fn is_done(&self) -> bool {
        self.left == 0
    }
}

impl Volume {
    /// Starts a read, which sees every write that is done. [`take`](Self::take) gives its data.
    pub fn read(&mut self, offset: u64, bytes: usize) -> Result<Ticket> {
        let range = self.range(offset, bytes as u64)?;
        let id = self.begin(Kept::Read(offset), vec![0; bytes]);
        for (drive, part) in self.cut(&range, self.packer.transfer as u64) {
            let bytes = part.end - part.start;
            let command = self.links[drive].command(IoOpcode::READ, part.start, bytes);
            self.add_part(id, drive, command, Vec::new(), bytes as usize);
        }
        Ok(self.ticket(id))
    }

    /// Waits for a read, and gives its data, which the volume keeps until then.
    pub fn take(&mut self, ticket: Ticket) -> Result<Vec<u8>> {
        self.wait(ticket)?;
        let read = match ticket.0 {
            Awaited::Operation(id) => self.operations.remove(&id),
            _ => None,
        };
        read.map(|read| read.data).ok_or(Error::Invalid("that is no read, or is taken".into()))
    }

    /// Starts a write that has no order, and that recovery leaves alone.
    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<Ticket> {
        let range = self.range(offset, data.len() as u64)?;
        let id = self.begin(Kept::No, Vec::new());
        for (drive, part) in self.cut(&range, self.packer.transfer as u64) {
            let bytes = part.end - part.start;
            let command = self.links[drive].command(IoOpcode::WRITE, part.start, bytes);
            let mut own = Vec::with_capacity(bytes as usize);
            for from in self.label.in_volume(drive, part) {
                own.extend(&data[(from.start - offset) as usize..(from.end - offset) as usize]);
            }
            self.add_part(id, drive, command, own, 0);
        }
        Ok(self.ticket(id))
    }

    /// Like a [`write`](Self::write) of zeros, and frees the flash.
    pub fn zero(&mut self, offset: u64, bytes: u64) -> Result<Ticket> {
        let range = self.range(offset, bytes)?;
        let id = self.begin(Kept::No, Vec::new());
        for (drive, part) in self.cut(&range, MOST_ZEROS) {
            let bytes = part.end - part.start;
            let command = self.links[drive].command(IoOpcode::WRITE_ZEROES, part.start, bytes);
            self.add_part(id, drive, command, Vec::new(), 0);
        }
        Ok(self.ticket(id))
    }

    /// Makes the plain writes durable that are done. It goes only to drives that need it.
    pub fn flush(&mut self) -> Result<Ticket> {
        self.check_alive()?;
        let id = self.begin(Kept::No, Vec::new());
        for drive in 0..self.links.len() {
            let flushes = &self.links[drive].flushes;
            if flushes.for_plain > flushes.done {
                self.add_part(id, drive, Command::io(IoOpcode::FLUSH), Vec::new(), 0);
            }
        }
        Ok(self.ticket(id))
    }

    /// The cost of HORAE's control path, to compare with: a command to each drive of the range,
    /// which persists a record in its PMR. It orders nothing.
    pub fn announce(&mut self, offset: u64, bytes: u64) -> Result<Ticket> {
        let range = self.range(offset, bytes)?;
        let id = self.begin(Kept::No, Vec::new());
        for (drive, _) in self.cut(&range, u64::MAX) {
            self.add_part(id, drive, Command::io(IoOpcode::ORDER_SETTLE), Vec::new(), 0);
        }
        Ok(self.ticket(id))
    }

    /// Runs commands on drives, all at once, each with its data or with room for so many bytes.
    pub(crate) fn call(
        &mut self,
        calls: impl IntoIterator<Item = (usize, Command, Vec<u8>, usize)>,
    ) -> Result<Vec<Operation>> {
        let start = |(drive, command, data, returned)| {
            let id = self.begin(Kept::Answer, vec![0; returned]);
            self.add_part(id, drive, command, data, returned);
            id
        };
        let ids: Vec<u64> = calls.into_iter().map(start).collect();
        let finish = |id| {
            self.run_until(|volume| volume.operations[&id].is_done())?;
            Ok(self.operations.remove(&id).expect("it is kept"))
        };
        ids.into_iter().map(finish).collect()
    }

    /// Each drive's part of a range, in pieces of `most` bytes at most.
    fn cut(&self, range: &Range<u64>, most: u64) -> Vec<(usize, Range<u64>)> {
        let pieces = |drive| {
            let Range { start, end } = self.label.on_drive(drive, range);
            let piece = move |at: u64| (drive, at..at.saturating_add(most).min(end));
            (start..end).step_by(most as usize).map(piece)
        };
        (0..self.links.len()).flat_map(pieces).collect()
    }

    fn begin(&mut self, kept: Kept, data: Vec<u8>) -> u64 {
        self.last_operation += 1;
        self.operations.insert(self.last_operation, Operation { kept, data, ..Default::default() });
        self.last_operation
    }

    fn add_part(
        &mut self,
        id: u64,
        drive: usize,
        command: Command,
        data: Vec<u8>,
        returned: usize,
    ) {
        self.operations.get_mut(&id).expect("it has begun").left += 1;
        let part = Part { operation: id, command, data, returned, tries: 0 };
        self.links[drive].queue.push_back(Work::Plain(Box::new(part)));
        self.is_stirred = true;
    }

    /// Forgets the operation if there is nothing more to do or to tell.
    fn ticket(&mut self, id: u64) -> Ticket {
        let operation = &self.operations[&id];
        if operation.is_done() && operation.kept == Kept::No && operation.failure.is_none() {
            self.operations.remove(&id);
        }
        Ticket(Awaited::Operation(id))
    }

    pub(crate) fn part_completed(&mut self, drive: usize, part: &Part, completed: Completed) {
        let Completed { tag, status, result, .. } = completed;
        let link = &mut self.links[drive];
        let operation = self.operations.get_mut(&part.operation).expect("it waits for this");
        (operation.left, operation.result) = (operation.left - 1, result);
        match operation.kept {
            _ if !status.is_success() => operation.failure = Some((drive, status)),
            Kept::Answer => link.drive.read_buffer(tag, &mut operation.data),
            Kept::Read(offset) => {
                let mut data = vec![0; part.returned];
                link.drive.read_buffer(tag, &mut data);
                let start = part.command.slba() * u64::from(link.info.block_size);
                let mut rest = &data[..];
                for to in self.label.in_volume(drive, start..start + data.len() as u64) {
                    let to = (to.start - offset) as usize..(to.end - offset) as usize;
                    let from = rest.split_off(..to.len()).expect("the ranges add up");
                    operation.data[to].copy_from_slice(from);
                }
            }
            Kept::No => {
                if let IoOpcode::WRITE | IoOpcode::WRITE_ZEROES = IoOpcode(part.command.opcode) {
                    link.flushes.for_plain = link.needed_flush();
                }
            }
        }
        self.ticket(part.operation);
    }

    /// Tells once of an operation that is done and has failed.
    pub(crate) fn outcome(&mut self, ticket: Ticket) -> Result<()> {
        let Awaited::Operation(id) = ticket.0 else { return Ok(()) };
        let Some((drive, status)) = self.operations.get(&id).and_then(|it| it.failure) else {
            return Ok(());
        };
        self.operations.remove(&id);
        Err(Error::Refused(format!("drive {drive} has refused a command with {status:?}")))
    }
}
