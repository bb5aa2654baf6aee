//! Where a command's data lies in the host's memory, by PRPs (section 4.3) or an SGL (4.4).

use std::ops::Range;

use flashrig_nvme::{Command, CommandFlags, MEMORY_PAGE, SglDescriptor, SglKind, Status};
use zerocopy::IntoBytes;

use super::{Bus, Unmapped};
use crate::MAX_TRANSFER;

const PAGE: u64 = MEMORY_PAGE as u64;

/// Enough for the largest transfer in pieces of a sector. It also ends a list that loops.
const MAX_DESCRIPTORS: usize = MAX_TRANSFER / 512 + 64;

#[derive(Clone, Copy)]
struct Piece {
    address: u64,
    /// The part of the transfer that lies there.
    start: u32,
    end: u32,
}

/// One command's buffer. Its lists are copied, so the host cannot change them after the checks.
#[derive(Default)]
pub(super) struct Buffer {
    pieces: Vec<Piece>,
    missing: u32,
}

fn aligned(address: u64, to: u64) -> Result<u64, Status> {
    if address.is_multiple_of(to) { Ok(address) } else { Err(Status::PRP_OFFSET_INVALID) }
}

impl Buffer {
    #[inline]
    pub(super) fn locate(
        &mut self,
        bus: &impl Bus,
        command: &Command,
        bytes: usize,
    ) -> Result<(), Status> {
        self.pieces.clear();
        self.missing = bytes as u32;
        match CommandFlags::from(command.flags).psdt() {
            0 => self.follow_prps(bus, command),
            1 | 2 => self.follow_sgl(bus, command.sgl()),
            _ => Err(Status::INVALID_FIELD),
        }
    }

    #[inline]
    fn add(&mut self, address: u64, most: u32) {
        let (start, bytes) =
            (self.pieces.last().map_or(0, |last| last.end), most.min(self.missing));
        self.pieces.push(Piece { address, start, end: start + bytes });
        self.missing -= bytes;
    }

    #[inline]
    fn follow_prps(&mut self, bus: &impl Bus, command: &Command) -> Result<(), Status> {
        self.add(aligned(command.prp1, 4)?, (PAGE - command.prp1 % PAGE) as u32);
        match u64::from(self.missing) {
            0 => {}
            1..=PAGE => self.add(aligned(command.prp2, PAGE)?, PAGE as u32),
            _ => self.follow_prp_list(bus, aligned(command.prp2, 8)?)?,
        }
        Ok(())
    }

    /// Ends, because every list but the first fills a page, which holds more than any transfer.
    fn follow_prp_list(&mut self, bus: &impl Bus, mut cursor: u64) -> Result<(), Status> {
        while self.missing > 0 {
            let mut entry = 0u64;
            bus.read(cursor, entry.as_mut_bytes())?;
            cursor = cursor.wrapping_add(8);
            if cursor.is_multiple_of(PAGE) && u64::from(self.missing) > PAGE {
                cursor = aligned(entry, PAGE)?;
            } else {
                self.add(aligned(entry, PAGE)?, PAGE as u32);
            }
        }
        Ok(())
    }

    fn follow_sgl(&mut self, bus: &impl Bus, mut descriptor: SglDescriptor) -> Result<(), Status> {
        const SIZE: u64 = size_of::<SglDescriptor>() as u64;
        // What is left of the segment that is being read, and whether it is the last.
        let (mut segment, mut is_last) = (0..0, false);
        for _ in 0..MAX_DESCRIPTORS {
            let SglDescriptor { address, length, kind, .. } = descriptor;
            let end = address.checked_add(length.into()).ok_or(Status::DATA_SGL_LENGTH_INVALID)?;
            match kind {
                SglKind::DATA if length > self.missing => {
                    return Err(Status::DATA_SGL_LENGTH_INVALID);
                }
                SglKind::DATA => self.add(address, length),
                SglKind::SEGMENT | SglKind::LAST_SEGMENT => {
                    if !segment.is_empty() {
                        return Err(Status::INVALID_SGL_DESCRIPTOR_COUNT);
                    }
                    let is_whole = length > 0 && u64::from(length) % SIZE == 0 && address % 8 == 0;
                    if is_last || !is_whole {
                        return Err(Status::INVALID_SGL_SEGMENT);
                    }
                    (segment, is_last) = (address..end, kind == SglKind::LAST_SEGMENT);
                }
                _ => return Err(Status::SGL_DESCRIPTOR_TYPE_INVALID),
            }
            if segment.is_empty() {
                return if self.missing == 0 {
                    Ok(())
                } else {
                    Err(Status::DATA_SGL_LENGTH_INVALID)
                };
            }
            // In halves, since it may straddle two pages.
            for half in descriptor.as_mut_bytes().chunks_mut(8) {
                bus.read(segment.start, half)?;
                segment.start += 8;
            }
        }
        Err(Status::INVALID_SGL_DESCRIPTOR_COUNT)
    }

    /// Calls `copy` with the address and the part of `0..bytes` of each stretch from `offset` on.
    #[inline]
    pub(super) fn for_each_stretch(
        &self,
        offset: usize,
        bytes: usize,
        mut copy: impl FnMut(u64, Range<usize>) -> Result<(), Unmapped>,
    ) -> Result<(), Status> {
        let mut done = 0;
        while done < bytes {
            let position = (offset + done) as u32;
            let piece = self.pieces[self.pieces.partition_point(|piece| piece.end <= position)];
            let address = piece.address + u64::from(position - piece.start);
            let room = u64::from(piece.end - position).min(PAGE - address % PAGE);
            let end = bytes.min(done + room as usize);
            copy(address, done..end)?;
            done = end;
        }
        Ok(())
    }
}
