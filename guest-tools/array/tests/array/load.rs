//! Random concurrent requests, and the byte array that judges them.

use std::ops::Range;

use flashrig_nvme::io::DatasetRange;
use zerocopy::IntoBytes;

use super::*;

/// Few enough for requests to meet in their rows.
const BLOCKS: u64 = 300;

#[derive(Clone)]
struct Request {
    is_read: bool,
    blocks: Range<u64>,
    /// The blocks that it changes, and what they held.
    changed: Range<u64>,
    before: Vec<u8>,
}

pub(crate) struct Load {
    random: fastrand::Rng,
    expected: Vec<u8>,
    /// By block, what else it may hold since a write was cut short. The next read settles it.
    older: Vec<Vec<Vec<u8>>>,
    in_flight: Vec<Option<Request>>,
    stripe: u64,
}

fn bytes(blocks: &Range<u64>) -> Range<usize> {
    blocks.start as usize * PAGE..blocks.end as usize * PAGE
}

impl Load {
    /// For an array of zeros whose stripes have this number of blocks.
    pub(crate) fn new(random: fastrand::Rng, stripe: u64) -> Self {
        let (expected, older) = (vec![0; BLOCKS as usize * PAGE], vec![vec![]; BLOCKS as usize]);
        Self { random, expected, older, in_flight: vec![None; DEPTH.into()], stripe }
    }

    /// Requests in flight share rows, but no block.
    fn submit(&mut self, array: &mut Array<Disk>, tag: Tag) {
        let most = self.random.choice([1, 1, 4, MOST_BLOCKS]).unwrap();
        let first = self.random.u64(..BLOCKS);
        let blocks = first..BLOCKS.min(first + u64::from(self.random.u32(1..=most)));
        let mut others = self.in_flight.iter().flatten().map(|other| &other.blocks);
        if others.any(|other| other.start < blocks.end && blocks.start < other.end) {
            return;
        }
        let count = (blocks.end - first) as u32;
        let on_blocks = |opcode| Command::on_blocks(opcode, first, count);
        let (command, length, changed) = match self.random.u8(..40) {
            0 => (Command::io(IoOpcode::FLUSH), 0, 0..0),
            1..3 => (on_blocks(IoOpcode::WRITE_ZEROES), 0, blocks.clone()),
            3..5 => {
                let range = DatasetRange { attributes: 0, blocks: count, slba: first };
                array.write_buffer(tag, range.as_bytes());
                let end = blocks.end / self.stripe * self.stripe;
                let whole = first.next_multiple_of(self.stripe).min(end)..end;
                (Command { cdw11: 4, ..Command::io(IoOpcode::DATASET_MANAGEMENT) }, 16, whole)
            }
            5..7 => (on_blocks(IoOpcode::WRITE).with_fua(), bytes(&blocks).len(), blocks.clone()),
            7..22 => (on_blocks(IoOpcode::WRITE), bytes(&blocks).len(), blocks.clone()),
            _ => (on_blocks(IoOpcode::READ), bytes(&blocks).len(), 0..0),
        };
        let new = &mut self.expected[bytes(&changed)];
        let (before, opcode) = (new.to_vec(), IoOpcode(command.opcode));
        if opcode == IoOpcode::WRITE {
            self.random.fill(new);
            array.write_buffer(tag, new);
        } else {
            new.fill(0);
        }
        array.submit(tag, command, length);
        let is_read = opcode == IoOpcode::READ;
        self.in_flight[usize::from(tag)] = Some(Request { is_read, blocks, changed, before });
    }

    fn judge(&mut self, block: u64, data: &[u8]) -> Result<(), String> {
        let expected = &mut self.expected[bytes(&(block..block + 1))];
        let older = std::mem::take(&mut self.older[block as usize]);
        if data != expected && !older.iter().any(|page| page == data) {
            return Err(format!("block {block} has other bytes"));
        }
        expected.copy_from_slice(data);
        Ok(())
    }

    /// Ends so many requests, and leaves others in flight if it `goes_on`.
    pub(crate) fn run(
        &mut self,
        array: &mut Array<Disk>,
        clock: &mut VirtualClock,
        mut left: u32,
        goes_on: bool,
    ) -> Result<(), String> {
        while left > 0 || !goes_on && self.in_flight.iter().any(Option::is_some) {
            for tag in 0..DEPTH {
                if left > 0 && self.in_flight[usize::from(tag)].is_none() {
                    self.submit(array, tag);
                }
            }
            let done = wait(array, clock);
            let request = self.in_flight[usize::from(done.tag)].take().unwrap();
            if !done.status.is_success() {
                return Err(format!("{:?} failed with {:?}", request.blocks, done.status));
            }
            request.changed.for_each(|block| self.older[block as usize].clear());
            if request.is_read {
                let mut data = vec![0; bytes(&request.blocks).len()];
                array.read_buffer(done.tag, &mut data);
                let mut pages = request.blocks.zip(data.chunks(PAGE));
                pages.try_for_each(|(block, page)| self.judge(block, page))?;
            }
            left = left.saturating_sub(1);
        }
        Ok(())
    }

    /// The server has died, so each block of a request in flight is old or new.
    pub(crate) fn forget_requests(&mut self) {
        for request in self.in_flight.iter_mut().filter_map(Option::take) {
            for (block, page) in request.changed.zip(request.before.chunks(PAGE)) {
                self.older[block as usize].push(page.to_vec());
            }
        }
    }

    pub(crate) fn read_all(
        &mut self,
        rig: &mut Rig,
        array: &mut Array<Disk>,
    ) -> Result<(), String> {
        self.run(array, &mut rig.clock, 0, false)?;
        (0..BLOCKS).try_for_each(|block| match rig.read(array, block) {
            Ok(page) => self.judge(block, &page),
            Err(status) => Err(format!("block {block} failed with {status:?}")),
        })
    }
}
