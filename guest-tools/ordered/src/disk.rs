//! A volume as one [`Drive`], to be made a block device.

use std::collections::VecDeque;
use std::ops::Range;
use std::os::fd::BorrowedFd;

use flashrig_drive::{Completed, Drive, Info, Nanos, Shape, Tag};
use flashrig_nvme::io::{BlocksCdw12, DatasetCdw11, DatasetRange, IoOpcode};
use flashrig_nvme::{Command, Status};
use zerocopy::FromBytes;

use crate::{BLOCK, Error, Flags, Result, Ticket, Volume};

const STREAM: u16 = 0;
const DEPTH: u16 = 128;
const TRANSFER: usize = 128 << 10;

/// A write, flush or discard that waits for those before it.
struct Queued {
    tag: Tag,
    command: Command,
    blocks: Range<u64>,
    /// The read of what a write will replace.
    probe: Option<Ticket>,
}

/// Makes each write a group of stream 0, in the order of submission.
///
/// Its user knows nothing of updates in place, so it finds them itself. A block that was zeros is
/// rolled back to zeros, which is exact. Any other is updated in place, and after a crash it is old
/// or new as on any drive. To know which, the first write to a block reads it.
pub struct Disk {
    /// None once it is closed.
    volume: Option<Volume>,
    info: Info,
    buffers: Vec<Vec<u8>>,
    /// A bit for each block that has been written since the start, and not discarded.
    written: Vec<u64>,
    queue: VecDeque<Queued>,
    /// Each says whether it is a read.
    started: Vec<(Tag, Ticket, bool)>,
    completed: VecDeque<Completed>,
}

fn lost(cause: Error) -> flashrig_drive::Error {
    flashrig_drive::Error::Connection(cause.to_string())
}

impl Disk {
    /// Its blocks have 4 KiB. Dropping it closes the volume.
    pub fn new(volume: Volume) -> Self {
        let shape = Shape::new(DEPTH, TRANSFER.min(volume.largest_group()));
        let info = Info::of_layer(volume.capacity(), BLOCK as u32, shape);
        Self {
            volume: Some(volume),
            info,
            buffers: vec![vec![0; info.buffer_bytes]; DEPTH.into()],
            written: vec![0; (info.capacity / BLOCK as u64).div_ceil(64) as usize],
            queue: VecDeque::new(),
            started: Vec::new(),
            completed: VecDeque::new(),
        }
    }

    fn volume(&mut self) -> &mut Volume {
        self.volume.as_mut().expect("it is open")
    }

    fn is_written(&self, block: u64) -> bool {
        self.written[block as usize / 64] >> (block % 64) & 1 == 1
    }

    fn set_written(&mut self, blocks: Range<u64>, is_written: bool) {
        for block in blocks {
            let word = &mut self.written[block as usize / 64];
            *word = *word & !(1 << (block % 64)) | u64::from(is_written) << (block % 64);
        }
    }

    fn accept(&mut self, tag: Tag, command: Command, bytes: usize) -> Result<(), Status> {
        let opcode = IoOpcode(command.opcode);
        let (first, count) = match opcode {
            IoOpcode::READ | IoOpcode::WRITE if command.blocks() as usize * BLOCK > bytes => {
                return Err(Status::INVALID_FIELD);
            }
            IoOpcode::READ | IoOpcode::WRITE | IoOpcode::WRITE_ZEROES => {
                (command.slba(), command.blocks())
            }
            IoOpcode::FLUSH => (0, 0),
            IoOpcode::DATASET_MANAGEMENT
                if command.cdw10 == 0 && DatasetCdw11::from(command.cdw11).ad() =>
            {
                let buffer = &self.buffers[usize::from(tag)];
                let (range, _) = DatasetRange::read_from_prefix(buffer).expect("it is larger");
                (range.slba, range.blocks)
            }
            _ => return Err(Status::INVALID_OPCODE),
        };
        let end = first.saturating_add(count.into());
        if end > self.info.capacity / BLOCK as u64 {
            return Err(Status::LBA_OUT_OF_RANGE);
        }
        let is_unknown = opcode == IoOpcode::WRITE && !(first..end).all(|it| self.is_written(it));
        let read = (opcode == IoOpcode::READ || is_unknown)
            .then(|| self.volume().read(first * BLOCK as u64, count as usize * BLOCK));
        match read.transpose().map_err(|_| Status::INTERNAL_ERROR)? {
            Some(read) if opcode == IoOpcode::READ => self.started.push((tag, read, true)),
            probe => self.queue.push_back(Queued { tag, command, blocks: first..end, probe }),
        }
        Ok(())
    }

    fn start(&mut self, Queued { tag, command, blocks, probe }: Queued) -> Result<Ticket> {
        if command.opcode == IoOpcode::FLUSH.0 || blocks.is_empty() {
            return self.volume().sync(STREAM);
        }
        let mut offset = blocks.start * BLOCK as u64;
        if command.opcode != IoOpcode::WRITE.0 {
            // No roll-back can undo this, so all before it must be durable.
            let (volume, bytes) = (self.volume(), (blocks.end - blocks.start) * BLOCK as u64);
            volume.sync(STREAM).and_then(|ticket| volume.wait(ticket))?;
            volume.zero(offset, bytes).and_then(|ticket| volume.wait(ticket))?;
            let flush = volume.flush()?;
            volume.wait(flush)?;
            self.set_written(blocks, false);
            return Ok(flush);
        }
        // What cannot be read may be anything.
        let old = probe.and_then(|probe| self.volume().take(probe).ok()).unwrap_or_default();
        let mut old = old.chunks(BLOCK);
        let has_data = |block| old.next() != Some(&[0; BLOCK]) || self.is_written(block);
        let in_place: Vec<bool> = blocks.clone().map(has_data).collect();
        self.set_written(blocks, true);

        let volume = self.volume.as_mut().expect("it is open");
        let mut rest = &self.buffers[usize::from(tag)][..in_place.len() * BLOCK];
        let mut ticket = None;
        for run in in_place.chunk_by(|a, b| a == b) {
            let data = rest.split_off(..run.len() * BLOCK).expect("the runs add up");
            let end = rest.is_empty();
            let flush = end && BlocksCdw12::from(command.cdw12).fua();
            let flags = Flags { end, flush, in_place: run[0] };
            ticket = Some(volume.submit(STREAM, offset, data, flags)?);
            offset += data.len() as u64;
        }
        Ok(ticket.expect("there is a block"))
    }

    fn end(&mut self, tag: Tag, outcome: Result<()>) {
        let status = outcome.map_or(Status::INTERNAL_ERROR, |()| Status::SUCCESS);
        self.completed.push_back(Completed::new(tag, status, 0));
    }
}

impl Drive for Disk {
    fn info(&self) -> Info {
        self.info
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        assert!(bytes <= self.info.buffer_bytes, "the transfer is larger than its buffer");
        if let Err(status) = self.accept(tag, command, bytes) {
            self.completed.push_back(Completed::new(tag, status, 0));
        }
    }

    fn poll(&mut self, now: Nanos, _: Nanos) -> Result<Nanos, flashrig_drive::Error> {
        while let Some(&Queued { tag, probe, .. }) = self.queue.front()
            && probe.is_none_or(|probe| self.volume().is_done(probe))
        {
            let next = self.queue.pop_front().expect("it was just seen");
            match self.start(next) {
                Ok(ticket) => self.started.push((tag, ticket, false)),
                Err(error) => self.end(tag, Err(error)),
            }
        }
        self.volume().poll().map_err(lost)?;
        for started @ (tag, ticket, is_read) in std::mem::take(&mut self.started) {
            if !self.volume().is_done(ticket) {
                self.started.push(started);
            } else if is_read {
                let outcome = self.volume().take(ticket).map(|data| self.write_buffer(tag, &data));
                self.end(tag, outcome);
            } else {
                self.end(tag, Ok(()));
            }
        }
        let volume = self.volume();
        let own_now = volume.now();
        Ok(match volume.next_poll {
            _ if volume.is_stirred => now,
            Nanos::NEVER => Nanos::NEVER,
            next => now + (next.max(own_now) - own_now),
        })
    }

    fn prepare_to_sleep(&mut self) -> Result<Option<BorrowedFd<'_>>, flashrig_drive::Error> {
        self.volume().prepare_to_sleep().map_err(lost)
    }

    fn reap(&mut self, _: Nanos) -> Result<Option<Completed>, flashrig_drive::Error> {
        Ok(self.completed.pop_front())
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        into.copy_from_slice(&self.buffers[usize::from(tag)][..into.len()]);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        self.buffers[usize::from(tag)][..data.len()].copy_from_slice(data);
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.volume.take().map(Volume::close) {
            log::error!("the volume was not closed, and will need recovery: {error}");
        }
    }
}
