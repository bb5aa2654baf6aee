//! One stream: its sequencer, merging and splitting, and completion in order.

use std::collections::VecDeque;

use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::ordering::{Entry, OrderCdw12};

use crate::label::Label;
use crate::link::{Link, PieceId, Work};

/// The buffers that are kept for reuse.
const MOST_SPARE: usize = 1024;

/// Data for a range of the volume.
pub(crate) struct Request<Data> {
    pub(crate) offset: u64,
    pub(crate) data: Data,
    pub(crate) in_place: bool,
}

/// One command. Its data stays until it is durable, for a replay.
struct Piece {
    drive: usize,
    /// On that drive.
    offset: u64,
    data: Vec<u8>,
    flags: OrderCdw12,
    previous: u32,
    /// The flush that it needs, once it has completed.
    needs: Option<u64>,
}

/// Whole groups that are recovered as one: a single group, or several that were merged.
struct Unit {
    start: u32,
    end: u32,
    pieces: Vec<Piece>,
    /// How many of them have yet to complete.
    left: usize,
    bytes: usize,
    /// Where a group must start to join it. None if none may.
    joins_at: Option<u64>,
    flush: bool,
}

/// What a stream has on one drive.
#[derive(Clone, Default)]
pub(crate) struct Share {
    /// The last group that was sent there.
    previous: u32,
    turn: u8,
    /// The last group that was sent there with the flush flag, and the last that has completed so.
    flagged: u32,
    flushed: u32,
    /// The flush that its latest write needs.
    needs: u64,
    /// Entries of durable groups that the drive has not been told to free.
    pub(crate) unsettled: u32,
}

pub(crate) struct Stream {
    id: u16,
    /// The requests of the group that has not ended.
    pub(crate) open: Vec<Request<Vec<u8>>>,
    pub(crate) open_bytes: usize,
    /// Those that are not yet durable.
    units: VecDeque<Unit>,
    /// How many units have left that list, have completed in order, and have been dispatched.
    retired: u64,
    completed_units: u64,
    dispatched: u64,
    /// The last group that has ended, completed in order, become durable, and is wanted durable.
    pub(crate) ended: u32,
    pub(crate) completed: u32,
    pub(crate) durable: u32,
    wanted: u32,
    pub(crate) shares: Vec<Share>,
}

/// What all streams use to turn groups into commands.
#[derive(Default)]
pub(crate) struct Packer {
    /// The most bytes in a command, and in a unit of merged groups.
    pub(crate) transfer: usize,
    pub(crate) most_merged: usize,
    pub(crate) merges: bool,
    /// The data of all units.
    pub(crate) retained: usize,
    spare: Vec<Vec<u8>>,
}

impl Packer {
    /// Adds a request to a unit. What is contiguous on a drive becomes one command.
    fn pack(&mut self, label: &Label, unit: &mut Unit, request: Request<&[u8]>) {
        let Request { offset, data, in_place } = request;
        let (range, own) = (offset..offset + data.len() as u64, unit.pieces.len());
        let oldest = if self.merges { 0 } else { own };
        for drive in 0..usize::from(label.drives) {
            let mut part = label.on_drive(drive, &range);
            while !part.is_empty() {
                let continues = |piece: &Piece| {
                    piece.offset + piece.data.len() as u64 == part.start
                        && piece.data.len() < self.transfer
                        && piece.flags.in_place() == in_place
                };
                let last = unit.pieces.iter().rposition(|piece| piece.drive == drive);
                let last = last.filter(|&index| index >= oldest && continues(&unit.pieces[index]));
                let index = last.unwrap_or_else(|| {
                    let data = self.spare.pop().unwrap_or_default();
                    let (offset, flags) = (part.start, OrderCdw12::new().with_in_place(in_place));
                    unit.pieces.push(Piece {
                        drive,
                        offset,
                        data,
                        flags,
                        previous: 0,
                        needs: None,
                    });
                    unit.pieces.len() - 1
                });
                let piece = &mut unit.pieces[index];
                let bytes = (part.end - part.start).min((self.transfer - piece.data.len()) as u64);
                for from in label.in_volume(drive, part.start..part.start + bytes) {
                    let from = (from.start - offset) as usize..(from.end - offset) as usize;
                    piece.data.extend_from_slice(&data[from]);
                }
                piece.flags.set_split(piece.flags.split() || bytes < data.len() as u64);
                part.start += bytes;
            }
        }
        unit.bytes += data.len();
        self.retained += data.len();
    }

    fn recycle(&mut self, unit: Unit) {
        self.retained -= unit.bytes;
        for Piece { mut data, .. } in unit.pieces.into_iter().take(MOST_SPARE - self.spare.len()) {
            data.clear();
            self.spare.push(data);
        }
    }
}

impl Stream {
    /// One whose groups up to `durable` are settled.
    pub(crate) fn new(id: u16, durable: u32, drives: usize) -> Self {
        Self {
            id,
            open: Vec::new(),
            open_bytes: 0,
            units: VecDeque::new(),
            retired: 0,
            completed_units: 0,
            dispatched: 0,
            ended: durable,
            completed: durable,
            durable,
            wanted: durable,
            shares: vec![Share::default(); drives],
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.units.is_empty()
    }

    fn unit(&mut self, number: u64) -> &mut Unit {
        &mut self.units[(number - self.retired) as usize]
    }

    /// Ends the open group with `last`, and says whether that has made a new unit.
    pub(crate) fn end_group(
        &mut self,
        (packer, label): (&mut Packer, &Label),
        last: Request<&[u8]>,
        flush: bool,
    ) -> bool {
        self.ended += 1;
        let start = self.open.first().map_or(last.offset, |first| first.offset);
        let bytes = std::mem::take(&mut self.open_bytes) + last.data.len();
        // What is written in place cannot be taken back, so it could not be whole or absent.
        let may_merge = packer.merges && !last.in_place && !self.open.iter().any(|it| it.in_place);
        let is_staged = self.dispatched < self.retired + self.units.len() as u64;
        let joins =
            |unit: &Unit| unit.joins_at == Some(start) && unit.bytes + bytes <= packer.most_merged;
        let is_new = !(may_merge && is_staged && self.units.back().is_some_and(joins));
        if is_new {
            let (start, pieces) = (self.ended, Vec::new());
            let unit = Unit { start, end: 0, pieces, left: 0, bytes: 0, joins_at: None, flush };
            self.units.push_back(unit);
        }
        let unit = self.units.back_mut().expect("there is one now");
        unit.joins_at = may_merge.then_some(last.offset + last.data.len() as u64);
        for Request { offset, data, in_place } in self.open.drain(..) {
            packer.pack(label, unit, Request { offset, data: &data, in_place });
        }
        packer.pack(label, unit, last);
        (unit.end, unit.left) = (self.ended, unit.pieces.len());
        unit.flush |= flush;
        is_new
    }

    /// Queues the next unit, unless a log has no room for it.
    pub(crate) fn dispatch(&mut self, links: &mut [Link]) -> bool {
        let unit = &mut self.units[(self.dispatched - self.retired) as usize];
        unit.pieces.iter().for_each(|piece| links[piece.drive].logged += 1);
        if links.iter().any(|link| link.logged > link.slots / 2) {
            unit.pieces.iter().for_each(|piece| links[piece.drive].logged -= 1);
            return false;
        }
        for (index, piece) in unit.pieces.iter_mut().enumerate() {
            // A buffer that was large once must not stay so for little data.
            piece.data.shrink_to(piece.data.len() * 4);
            piece.previous = self.shares[piece.drive].previous;
            let id = PieceId { stream: self.id, unit: self.dispatched, index };
            links[piece.drive].queue.push_back(Work::Piece(id));
        }
        for (from_last, piece) in unit.pieces.iter_mut().rev().enumerate() {
            let share = &mut self.shares[piece.drive];
            let is_last_there = std::mem::replace(&mut share.previous, unit.end) != unit.end;
            piece.flags.set_group_end(from_last == 0);
            if unit.flush && is_last_there {
                piece.flags.set_flush(true);
                share.flagged = unit.end;
            }
        }
        self.dispatched += 1;
        if let Unit { flush: true, end, .. } = *unit {
            self.want_durable(end, links);
        }
        true
    }

    /// Has the drives flushed on which no write with the flush flag will see to it.
    pub(crate) fn want_durable(&mut self, group: u32, links: &mut [Link]) {
        self.wanted = self.wanted.max(group);
        for (share, link) in self.shares.iter().zip(links) {
            if share.flagged < share.previous {
                link.want_flush(share.needs);
            }
        }
    }

    /// The command and the data of a piece that is being sent.
    pub(crate) fn outgoing(&mut self, id: PieceId, link: &Link) -> (Command, &[u8]) {
        let unit = &self.units[(id.unit - self.retired) as usize];
        let piece = &unit.pieces[id.index];
        let plain = link.command(IoOpcode::WRITE, piece.offset, piece.data.len() as u64);
        let entry = Entry {
            slba: plain.slba(),
            start: unit.start,
            end: unit.end,
            previous: piece.previous,
            requests: if piece.flags.group_end() { unit.pieces.len() as u16 } else { 0 },
            stream: self.id,
            cdw12: plain.cdw12 | piece.flags.into_bits(),
            check: 0,
        };
        let (mut command, turn) = (entry.command(), &mut self.shares[piece.drive].turn);
        command.cdw13 = command.order().with_turn(*turn).into();
        *turn = turn.wrapping_add(1);
        (command, &piece.data)
    }

    pub(crate) fn complete(&mut self, id: PieceId, link: &mut Link) {
        let (needs, unit) = (link.needed_flush(), self.unit(id.unit));
        unit.left -= 1;
        let piece = &mut unit.pieces[id.index];
        piece.needs = Some(needs);
        let (drive, has_flushed, start, end) =
            (piece.drive, piece.flags.flush(), unit.start, unit.end);
        let share = &mut self.shares[drive];
        if has_flushed {
            share.flushed = share.flushed.max(end);
            return;
        }
        (share.needs, link.flushes.for_ordered) = (needs, needs);
        if start <= self.wanted && share.flagged < end {
            link.want_flush(needs);
        }
    }

    /// Moves the marks of what has completed in order and what is durable.
    pub(crate) fn advance(&mut self, links: &[Link], packer: &mut Packer) {
        while self.completed_units < self.dispatched && self.unit(self.completed_units).left == 0 {
            self.completed = self.unit(self.completed_units).end;
            self.completed_units += 1;
        }
        while let Some(unit) = self.units.front().filter(|unit| unit.left == 0) {
            let is_durable = |piece: &Piece| {
                piece.needs <= Some(links[piece.drive].flushes.done)
                    || unit.end <= self.shares[piece.drive].flushed
            };
            if !unit.pieces.iter().all(is_durable) {
                return;
            }
            unit.pieces.iter().for_each(|piece| self.shares[piece.drive].unsettled += 1);
            (self.durable, self.retired) = (unit.end, self.retired + 1);
            packer.recycle(self.units.pop_front().expect("it was just seen"));
        }
    }

    /// Starts over on a drive, and returns all that was dispatched there and is not yet durable.
    pub(crate) fn rewind(&mut self, drive: usize) -> Vec<PieceId> {
        let share = &mut self.shares[drive];
        (share.turn, share.flushed, share.needs, share.unsettled) = (0, 0, 0, 0);
        let mut again = Vec::new();
        for (number, unit) in (self.retired..self.dispatched).zip(&mut self.units) {
            for (index, piece) in unit.pieces.iter_mut().enumerate() {
                if piece.drive == drive {
                    unit.left += usize::from(piece.needs.take().is_some());
                    again.push(PieceId { stream: self.id, unit: number, index });
                }
            }
        }
        again
    }
}
