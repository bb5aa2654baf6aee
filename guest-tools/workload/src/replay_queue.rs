//! One drive's part in a replay: its tags, and the commands that a request becomes on it.

use flashrig_drive::{Drive, Info, Tag};
use flashrig_nvme::Command;
use flashrig_nvme::io::{DatasetCdw11, DatasetRange, IoOpcode};
use zerocopy::IntoBytes;

use crate::trace::{Op, Request};
use crate::{Error, Replayed};

/// The most blocks that a command can name, unless it has a list of ranges.
const MAX_BLOCKS: u64 = 1 << 16;

/// Logical blocks, which go on at the drive's start when they reach its end.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    first: u64,
    blocks: u64,
}

impl Extent {
    pub(crate) fn is_empty(self) -> bool {
        self.blocks == 0
    }
}

pub(crate) struct Queue {
    blocks: u64,
    /// A block's size as a power of two.
    shift: u32,
    blocks_in_buffer: u64,
    /// A stack, so that a light load touches few buffers.
    free: Vec<Tag>,
    /// By tag: the request that has it, and how much of its buffer holds `data`.
    owners: Vec<usize>,
    filled: Vec<usize>,
    /// Random, for a drive that treats zeroes better. Empty if the drive ignores what is written.
    data: Vec<u8>,
}

impl Queue {
    pub(crate) fn new(info: Info, data_seed: Option<u64>) -> Result<Self, Error> {
        let shift = info.block_size.ilog2();
        let (blocks, in_buffer) = (info.capacity >> shift, info.buffer_bytes as u64 >> shift);
        if blocks == 0 || in_buffer == 0 {
            return Err(Error::Invalid("the drive or its buffers cannot hold one block".into()));
        }
        let mut data = Vec::new();
        if let Some(seed) = data_seed {
            data.resize(info.buffer_bytes, 0);
            fastrand::Rng::with_seed(seed).fill(&mut data);
        }
        Ok(Self {
            blocks,
            shift,
            blocks_in_buffer: in_buffer.min(MAX_BLOCKS),
            free: (0..info.depth).rev().collect(),
            owners: vec![0; info.depth.into()],
            filled: vec![0; info.depth.into()],
            data,
        })
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.blocks << self.shift
    }

    /// The blocks that a request touches once it is folded into the drive, and their bytes.
    #[inline]
    pub(crate) fn place(&self, request: &Request, replayed: &mut Replayed) -> (Extent, u64) {
        let end = u128::from(request.offset) + u128::from(request.bytes);
        let end = ((end + (1 << self.shift) - 1) >> self.shift) as u64;
        let first = request.offset >> self.shift;
        let is_aligned = (request.offset | request.bytes).trailing_zeros() >= self.shift;
        replayed.widened += u64::from(!is_aligned);
        replayed.folded += u64::from(end > self.blocks);
        let blocks = match request.op {
            // To clear the drive twice changes nothing.
            Op::Trim | Op::Zeroes => (end - first).min(self.blocks),
            _ => end - first,
        };
        (Extent { first: first % self.blocks, blocks }, blocks << self.shift)
    }

    #[inline]
    pub(crate) fn take_tag(&mut self, owner: usize) -> Option<Tag> {
        self.free.pop().inspect(|&tag| self.owners[usize::from(tag)] = owner)
    }

    /// Returns the tag's owner.
    #[inline]
    pub(crate) fn release(&mut self, tag: Tag) -> usize {
        self.free.push(tag);
        self.owners[usize::from(tag)]
    }

    pub(crate) fn flush(drive: &mut impl Drive, tag: Tag) {
        drive.submit(tag, Command::io(IoOpcode::FLUSH), 0);
    }

    /// Submits as much of `left` as one command can take.
    #[inline]
    pub(crate) fn submit(
        &mut self,
        drive: &mut impl Drive,
        tag: Tag,
        request: &Request,
        left: &mut Extent,
    ) {
        let (opcode, most) = match request.op {
            Op::Read => (IoOpcode::READ, self.blocks_in_buffer),
            Op::Write => (IoOpcode::WRITE, self.blocks_in_buffer),
            Op::Zeroes => (IoOpcode::WRITE_ZEROES, MAX_BLOCKS),
            // A round number, so that no page is cut in two and left mapped.
            Op::Trim => (IoOpcode::DATASET_MANAGEMENT, 1 << 31),
            Op::Flush => unreachable!("a flush has no blocks"),
        };
        let (slba, blocks) = (left.first, left.blocks.min(most).min(self.blocks - left.first));
        left.first = if slba + blocks == self.blocks { 0 } else { slba + blocks };
        left.blocks -= blocks;

        let filled = &mut self.filled[usize::from(tag)];
        let mut bytes = (blocks << self.shift) as usize;
        match request.op {
            Op::Trim => {
                let range = DatasetRange { attributes: 0, blocks: blocks as u32, slba };
                drive.write_buffer(tag, range.as_bytes());
                *filled = 0;
                let cdw11 = DatasetCdw11::new().with_ad(true).into();
                return drive.submit(
                    tag,
                    Command { cdw11, ..Command::io(opcode) },
                    size_of_val(&range),
                );
            }
            Op::Write if bytes > *filled && !self.data.is_empty() => {
                drive.write_buffer(tag, &self.data[..bytes]);
                *filled = bytes;
            }
            Op::Read => *filled = 0,
            Op::Zeroes => bytes = 0,
            _ => {}
        }
        let command = Command::on_blocks(opcode, slba, blocks as u32);
        drive.submit(tag, if request.fua { command.with_fua() } else { command }, bytes);
    }
}
