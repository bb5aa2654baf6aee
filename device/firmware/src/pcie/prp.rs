//! Physical region pages: where a command's data lies in the host's memory (section 4.3).

use std::ops::Range;

use flashrig_nvme::{Command, CommandFlags, MEMORY_PAGE, Status};
use zerocopy::IntoBytes;

use super::{Bus, Unmapped};
use crate::MAX_TRANSFER;

const PAGE: u64 = MEMORY_PAGE as u64;

/// One command's buffer. The list is copied, so the host cannot change it after the checks.
pub(super) struct Buffer {
    first: u64,
    /// The pages after the first.
    rest: Vec<u64>,
}

fn aligned(address: u64, to: u64) -> Result<u64, Status> {
    if address.is_multiple_of(to) { Ok(address) } else { Err(Status::PRP_OFFSET_INVALID) }
}

impl Buffer {
    pub(super) fn new() -> Self {
        Self { first: 0, rest: Vec::with_capacity(MAX_TRANSFER / MEMORY_PAGE) }
    }

    pub(super) fn locate(
        &mut self,
        bus: &impl Bus,
        command: &Command,
        bytes: usize,
    ) -> Result<(), Status> {
        if CommandFlags::from(command.flags).psdt() != 0 {
            return Err(Status::INVALID_FIELD);
        }
        self.first = aligned(command.prp1, 4)?;
        self.rest.clear();
        match ((self.first % PAGE) as usize + bytes - 1) / MEMORY_PAGE {
            0 => {}
            1 => self.rest.push(aligned(command.prp2, PAGE)?),
            pages => self.follow_list(bus, aligned(command.prp2, 8)?, pages)?,
        }
        Ok(())
    }

    /// Ends, because every list but the first fills a page, which holds more than any transfer.
    fn follow_list(&mut self, bus: &impl Bus, mut list: u64, pages: usize) -> Result<(), Status> {
        loop {
            let (start, room) = (self.rest.len(), ((PAGE - list % PAGE) / 8) as usize);
            self.rest.resize(pages.min(start + room), 0);
            bus.read(list, self.rest[start..].as_mut_bytes())?;
            self.rest[start..].iter().try_for_each(|&page| aligned(page, PAGE).map(drop))?;
            if self.rest.len() == pages {
                return Ok(());
            }
            list = self.rest.pop().expect("a list has at least one entry");
        }
    }

    /// Calls `copy` with the address and the part of `0..bytes` of each piece from `offset` on.
    #[inline]
    pub(super) fn for_each_piece(
        &self,
        offset: usize,
        bytes: usize,
        mut copy: impl FnMut(u64, Range<usize>) -> Result<(), Unmapped>,
    ) -> Result<(), Status> {
        let skew = (self.first % PAGE) as usize;
        let mut done = 0;
        while done < bytes {
            let position = skew + offset + done;
            let page = match position / MEMORY_PAGE {
                0 => self.first - skew as u64,
                index => self.rest[index - 1],
            };
            let end = bytes.min(done + MEMORY_PAGE - position % MEMORY_PAGE);
            copy(page + (position % MEMORY_PAGE) as u64, done..end)?;
            done = end;
        }
        Ok(())
    }
}
