//! What the volume keeps for each of its drives: a queue, the commands in flight, and their lease.

use std::collections::VecDeque;

use flashrig_drive::{Info, Nanos, Tag};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;

use crate::plain::Part;
use crate::{BLOCK, Error, Member, Result};

/// A command's turn has eight bits, so no more than this may overtake it.
const MOST_TAGS: u16 = 255;
/// Enough to keep a drive busy. More would only fall out of the CPUs' caches on its way.
const MOST_IN_FLIGHT: usize = 1 << 20;

/// Names a command of a stream's unit.
#[derive(Clone, Copy)]
pub(crate) struct PieceId {
    pub(crate) stream: u16,
    /// Counts the stream's units.
    pub(crate) unit: u64,
    pub(crate) index: usize,
}

pub(crate) enum Work {
    Piece(PieceId),
    Plain(Box<Part>),
    Flush,
    Settle {
        stream: u16,
        group: u32,
        entries: u32,
    },
    Reopen,
    RollBack {
        stream: u16,
        group: u32,
    },
    /// No command: what follows waits until nothing is in flight.
    Fence,
    /// Likewise, and the repair is over then.
    Repaired,
    /// In flight, but overtaken by a repair.
    Void,
}

pub(crate) struct Link {
    pub(crate) drive: Member,
    pub(crate) info: Info,
    pub(crate) queue: VecDeque<Work>,
    /// By tag, each with the number of flushes that had been sent when it was.
    pub(crate) flight: Vec<(Work, u64)>,
    /// The data that each has sent, and the sum of that.
    sizes: Vec<usize>,
    bytes_in_flight: usize,
    pub(crate) free_tags: Vec<Tag>,
    /// When it last had nothing to do, or completed something.
    pub(crate) heard_at: Nanos,
    pub(crate) is_watched: bool,

    pub(crate) owner: u32,
    pub(crate) lease: Option<u8>,
    pub(crate) is_volatile: bool,
    /// The size of its log, and the entries that this volume has there or is about to.
    pub(crate) slots: u32,
    pub(crate) logged: u32,
    /// The Settle commands that have yet to complete.
    pub(crate) settling: u32,

    pub(crate) flushes: Flushes,

    /// How often the repair that is under way has begun, and when it may go on.
    pub(crate) repairs: u32,
    pub(crate) resume_at: Nanos,
}

/// Flushes are numbered from 1 as they are sent. A write needs the first that is sent after it
/// has completed.
#[derive(Default)]
pub(crate) struct Flushes {
    pub(crate) sent: u64,
    pub(crate) done: u64,
    pub(crate) wanted: u64,
    /// What the latest ordered write needs, and the latest plain one.
    pub(crate) for_ordered: u64,
    pub(crate) for_plain: u64,
}

impl Link {
    pub(crate) fn new(drive: Member) -> Result<Self> {
        let info = drive.info();
        if info.buffer_bytes < BLOCK || !BLOCK.is_multiple_of(info.block_size as usize) {
            let message = "a drive needs blocks of up to 4 KiB, and buffers of 4 KiB or more";
            return Err(Error::Invalid(message.into()));
        }
        let tags = info.depth.min(MOST_TAGS);
        Ok(Self {
            drive,
            info,
            queue: VecDeque::new(),
            flight: (0..tags).map(|_| (Work::Void, 0)).collect(),
            sizes: vec![0; tags.into()],
            bytes_in_flight: 0,
            free_tags: (0..tags).rev().collect(),
            heard_at: Nanos::ZERO,
            is_watched: false,
            owner: 0,
            lease: None,
            is_volatile: true,
            slots: 0,
            logged: 0,
            settling: 0,
            flushes: Flushes::default(),
            repairs: 0,
            resume_at: Nanos::ZERO,
        })
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.free_tags.len() < self.flight.len()
    }

    /// The most bytes in one command.
    pub(crate) fn transfer(&self) -> usize {
        self.info.buffer_bytes / BLOCK * BLOCK
    }

    /// A command on bytes of the drive.
    pub(crate) fn command(&self, opcode: IoOpcode, offset: u64, bytes: u64) -> Command {
        let shift = self.info.block_size.ilog2();
        Command::on_blocks(opcode, offset >> shift, (bytes >> shift) as u32)
    }

    /// Takes the result of an Open.
    pub(crate) fn opened(&mut self, result: u64) {
        (self.owner, self.lease) = (result as u32, Some((result >> 32) as u8));
    }

    /// The next work that may be sent, if there is a tag for it.
    pub(crate) fn next(&mut self, now: Nanos) -> Option<Work> {
        if self.free_tags.is_empty() || now < self.resume_at {
            return None;
        }
        while let Some(fence @ (Work::Fence | Work::Repaired)) = self.queue.front() {
            if self.is_busy() {
                return None;
            }
            if matches!(fence, Work::Repaired) {
                self.repairs = 0;
            }
            self.queue.pop_front();
        }
        if self.flushes.wanted > self.flushes.sent && self.repairs == 0 {
            return Some(Work::Flush);
        }
        // A target holds only so many writes that have overtaken others, so each replay that fails
        // is followed by one with fewer in flight.
        let window = (self.flight.len() >> (2 * self.repairs.saturating_sub(1))).max(1);
        let is_full = self.flight.len() - self.free_tags.len() >= window
            || self.bytes_in_flight >= MOST_IN_FLIGHT;
        if is_full && matches!(self.queue.front(), Some(Work::Piece(_) | Work::Plain(_))) {
            return None;
        }
        self.queue.pop_front()
    }

    /// Sends a command under the lease, with `data` or with room for `bytes`.
    pub(crate) fn send(&mut self, mut command: Command, data: &[u8], bytes: usize) -> Tag {
        if let Some(lease) = self.lease.filter(|_| command.opcode != IoOpcode::ORDER_OPEN.0) {
            command.cdw13 = command.order().with_leased(true).with_lease(lease).into();
        }
        self.flushes.sent += u64::from(command.opcode == IoOpcode::FLUSH.0);
        let tag = self.free_tags.pop().expect("there was one for this work");
        self.sizes[usize::from(tag)] = data.len();
        self.bytes_in_flight += data.len();
        self.drive.write_buffer(tag, data);
        self.drive.submit(tag, command, bytes.max(data.len()));
        tag
    }

    /// Frees a tag, and returns what `flight` had for it.
    pub(crate) fn land(&mut self, tag: Tag) -> (Work, u64) {
        self.free_tags.push(tag);
        self.bytes_in_flight -= self.sizes[usize::from(tag)];
        std::mem::replace(&mut self.flight[usize::from(tag)], (Work::Void, 0))
    }

    /// The flush that makes a write durable which completes now; 0 if it needs none.
    pub(crate) fn needed_flush(&self) -> u64 {
        if self.is_volatile { self.flushes.sent + 1 } else { 0 }
    }

    pub(crate) fn want_flush(&mut self, number: u64) {
        self.flushes.wanted = self.flushes.wanted.max(number);
    }

    /// Whether it is time to free entries of the log. The volume takes half of them at most, which
    /// is what a target grants one stream, and a unit has no more than a quarter.
    pub(crate) fn is_crowded(&self) -> bool {
        self.logged > self.slots / 4
    }
}
