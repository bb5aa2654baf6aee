//! A virtio-blk request (virtio 1.2, section 5.2.6) as NVMe commands, and its end.
//!
//! Virtio cannot limit a request's size but through that of its segments, and not every QEMU passes
//! that limit on. So a long transfer is split into commands that run side by side.

use std::ops::Range;

use flashrig_firmware::MAX_TRANSFER;
use flashrig_nvme::io::{DatasetCdw10, DatasetCdw11, DatasetRange, HintsCdw13, IoOpcode};
use flashrig_nvme::{Command, Status};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP, VIRTIO_BLK_T_DISCARD,
    VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT,
    VIRTIO_BLK_T_WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::chain::{Chain, Malformed};
use super::disk::{Disk, MAX_DISCARD_RANGES, MAX_ZEROED_SECTORS, SECTOR};
use super::memory::Memory;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    kind: U32,
    ioprio: U32,
    sector: U64,
}

/// One range of a discard or of write zeroes.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Segment {
    sector: U64,
    sectors: U32,
    flags: U32,
}

const HEADER: usize = size_of::<Header>();
const SEGMENT: usize = size_of::<Segment>();

/// The used ring tells lengths in 32 bits.
const MAX_BYTES: usize = 1 << 31;

/// How a request ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Outcome {
    Done = VIRTIO_BLK_S_OK as u8,
    Failed = VIRTIO_BLK_S_IOERR as u8,
    Unsupported = VIRTIO_BLK_S_UNSUPP as u8,
}

impl From<Malformed> for Outcome {
    fn from(_: Malformed) -> Self {
        Self::Failed
    }
}

fn require(condition: bool) -> Result<(), Outcome> {
    condition.then_some(()).ok_or(Outcome::Failed)
}

#[derive(Default)]
pub(super) struct Request {
    pub(super) chain: Chain,
    /// A discard's ranges, which its command reads in place of the guest's.
    ranges: Vec<DatasetRange>,
    /// How much of the writable buffer a success fills, without the status.
    filled: usize,
    /// Its first command.
    command: Command,
    /// The bytes of a transfer that no command has been made for.
    left: Range<usize>,
    block_size: usize,
    in_service: u32,
    /// The status and dword 0 of the command that failed worst.
    failure: Option<(Status, u32)>,
}

impl Request {
    /// Says what its commands will do. `Err` ends the request without any.
    pub(super) fn parse(&mut self, memory: &Memory, disk: &Disk) -> Result<IoOpcode, Outcome> {
        self.ranges.clear();
        (self.filled, self.left, self.in_service, self.failure) = (0, 0..0, 0, None);
        let header: Header = self.read(memory, 0)?;
        let Chain { readable, writable, .. } = &self.chain;
        let (given, wanted) = (readable.len() - HEADER, writable.len() - 1);
        let command = match header.kind.get() {
            VIRTIO_BLK_T_IN => {
                require(given == 0 && writable.is_within(memory))?;
                self.filled = wanted;
                self.transfer(IoOpcode::READ, disk, header.sector.get(), wanted)?
            }
            VIRTIO_BLK_T_OUT => {
                require(wanted == 0 && readable.is_within(memory))?;
                self.transfer(IoOpcode::WRITE, disk, header.sector.get(), given)?
            }
            VIRTIO_BLK_T_FLUSH => Command::io(IoOpcode::FLUSH),
            VIRTIO_BLK_T_DISCARD => self.discard(memory, disk, given)?,
            VIRTIO_BLK_T_WRITE_ZEROES => {
                require(given == SEGMENT)?;
                let segment = self.segment(memory, 0, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP)?;
                require(segment.sectors.get() <= MAX_ZEROED_SECTORS)?;
                on_sectors(
                    IoOpcode::WRITE_ZEROES,
                    disk,
                    segment.sector.get(),
                    segment.sectors.get(),
                )?
            }
            VIRTIO_BLK_T_GET_ID => {
                self.filled = wanted.min(disk.serial.len());
                writable.write(memory, 0, &disk.serial[..self.filled])?;
                return Err(Outcome::Done);
            }
            _ => return Err(Outcome::Unsupported),
        };
        let hints = hints(header.ioprio.get());
        self.command = Command { cid: self.chain.head, cdw13: hints.into(), ..command };
        Ok(IoOpcode(command.opcode))
    }

    fn transfer(
        &mut self,
        opcode: IoOpcode,
        disk: &Disk,
        sector: u64,
        bytes: usize,
    ) -> Result<Command, Outcome> {
        require(bytes <= MAX_BYTES && bytes.is_multiple_of(disk.block_size as usize))?;
        // The firmware would find this out only after it had written the first parts.
        require(sector.saturating_add(bytes as u64 / u64::from(SECTOR)) <= disk.sectors)?;
        (self.left, self.block_size) = (0..bytes, disk.block_size as usize);
        on_sectors(opcode, disk, sector, bytes.min(MAX_TRANSFER) as u32 / SECTOR)
    }

    /// Makes its next command, and says where that starts in the request's data.
    pub(super) fn next_command(&mut self) -> (Command, usize) {
        let (offset, bytes) = (self.left.start, self.left.len().min(MAX_TRANSFER));
        self.left.start += bytes;
        self.in_service += 1;
        if offset == 0 {
            return (self.command, 0);
        }
        let Command { opcode, cid, cdw13, .. } = self.command;
        let slba = self.command.slba() + (offset / self.block_size) as u64;
        let part = Command::on_blocks(IoOpcode(opcode), slba, (bytes / self.block_size) as u32);
        (Command { cid, cdw13, ..part }, offset)
    }

    pub(super) fn has_more_commands(&self) -> bool {
        !self.left.is_empty()
    }

    fn read<T: FromBytes + IntoBytes>(&self, memory: &Memory, at: usize) -> Result<T, Outcome> {
        let mut value = T::new_zeroed();
        self.chain.readable.read(memory, at, value.as_mut_bytes())?;
        Ok(value)
    }

    fn segment(&self, memory: &Memory, index: usize, known_flags: u32) -> Result<Segment, Outcome> {
        let segment: Segment = self.read(memory, HEADER + index * SEGMENT)?;
        if segment.flags.get() & !known_flags == 0 {
            Ok(segment)
        } else {
            Err(Outcome::Unsupported)
        }
    }

    fn discard(&mut self, memory: &Memory, disk: &Disk, bytes: usize) -> Result<Command, Outcome> {
        let count = bytes / SEGMENT;
        require(bytes.is_multiple_of(SEGMENT) && (1..=MAX_DISCARD_RANGES).contains(&count))?;
        for index in 0..count {
            let segment = self.segment(memory, index, 0)?;
            self.ranges.push(range(disk, segment.sector.get(), segment.sectors.get())?);
        }
        Ok(Command {
            cdw10: DatasetCdw10::new().with_nr((count - 1) as u8).into(),
            cdw11: DatasetCdw11::new().with_ad(true).into(),
            ..Command::io(IoOpcode::DATASET_MANAGEMENT)
        })
    }

    /// Copies from the command's data.
    pub(super) fn read_data(&self, memory: &Memory, at: usize, into: &mut [u8]) -> Option<()> {
        if self.ranges.is_empty() {
            return self.chain.readable.read(memory, HEADER + at, into).ok();
        }
        self.ranges.as_bytes().get(at..at + into.len()).map(|bytes| into.copy_from_slice(bytes))
    }

    /// Notes the end of a command. After the last, says what they mean to the guest.
    pub(super) fn command_ended(
        &mut self,
        memory: &Memory,
        status: Status,
        result: u64,
    ) -> Option<Outcome> {
        self.in_service -= 1;
        if !status.is_success() {
            let failures = self.failure.into_iter().chain([(status, result as u32)]);
            self.failure =
                failures.max_by_key(|&(status, busy)| (!status.is(Status::FAST_FAILED), busy));
        }
        if self.in_service > 0 || self.has_more_commands() {
            return None;
        }
        let Some((status, busy)) = self.failure else { return Some(Outcome::Done) };
        let tell_busy_time = || self.chain.writable.write(memory, 0, &busy.to_le_bytes());
        match status.is(Status::FAST_FAILED) && self.filled > 0 && tell_busy_time().is_ok() {
            true => Some(Outcome::Unsupported),
            false => Some(Outcome::Failed),
        }
    }

    /// Writes the status, and returns the length for the used ring.
    pub(super) fn finish(&self, memory: &Memory, outcome: Outcome) -> u32 {
        let writable = &self.chain.writable;
        // This fails only if the memory has been unplugged since the request was taken.
        let _ = writable.write(memory, writable.len() - 1, &[outcome as u8]);
        if outcome == Outcome::Done { self.filled as u32 + 1 } else { 1 }
    }
}

fn range(disk: &Disk, sector: u64, sectors: u32) -> Result<DatasetRange, Outcome> {
    let (slba, blocks) =
        disk.blocks(sector).zip(disk.blocks(sectors.into())).ok_or(Outcome::Failed)?;
    Ok(DatasetRange { attributes: 0, blocks: blocks as u32, slba })
}

fn on_sectors(opcode: IoOpcode, disk: &Disk, first: u64, count: u32) -> Result<Command, Outcome> {
    match range(disk, first, count)? {
        DatasetRange { blocks: 0, .. } => Err(Outcome::Done),
        DatasetRange { slba, blocks, .. } => Ok(Command::on_blocks(opcode, slba, blocks)),
    }
}

/// Linux keeps the hint in bits 12:3 of an I/O priority. Every other hint leaves a command unmarked.
fn hints(ioprio: u32) -> HintsCdw13 {
    let unmarked = HintsCdw13::new();
    match ioprio >> 3 & 0x3ff {
        8 => unmarked.with_urgent(true),
        16 => unmarked.with_barrier(true),
        32 => unmarked.with_pl(HintsCdw13::FAIL_FAST),
        _ => unmarked,
    }
}

#[cfg(test)]
mod tests {
    use virtio_queue::desc::split::Descriptor;
    use vm_memory::{Bytes, GuestAddress};

    use super::*;

    #[test]
    fn hints_become_bits_whatever_the_class_and_level() {
        let bits = [0, 1, 8, 16, 24, 32].map(|hint| hints(2 << 13 | hint << 3 | 7).into_bits());
        assert_eq!(bits, [0, 0, 0x100, 0x200, 0, 0x400]);
    }

    #[test]
    fn a_fast_failed_read_is_unsupported_and_tells_the_busy_time() {
        let memory = Memory::from_ranges(&[(GuestAddress(0), 4096)]).unwrap();
        memory.write_obj(Descriptor::new(1024, 513, 2, 0), GuestAddress(0)).unwrap();
        let end = |statuses: [(u16, u64); 3]| {
            let mut request = Request { filled: 512, in_service: 3, ..Request::default() };
            request.chain.follow(&memory, 0, 1, 0).unwrap();
            let ends = statuses
                .map(|(status, dwords)| request.command_ended(&memory, Status(status), dwords));
            assert_eq!(ends[..2], [None, None]);
            request.finish(&memory, ends[2].unwrap());
            memory.read_obj::<u8>(GuestAddress(1536)).unwrap()
        };
        assert_eq!(end([(0x4281, 0), (0x47c0, 7), (0, 0)]), 1);
        assert_eq!(end([(0x47c0, 3 << 32 | 0x1234), (0x47c0, 7), (0, 0)]), 2);
        assert_eq!(memory.read_obj::<[u8; 5]>(GuestAddress(1024)).unwrap(), [0x34, 0x12, 0, 0, 0]);
    }
}
