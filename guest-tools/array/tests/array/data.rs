//! Random arrays under concurrent load, while drives leave and return.

use std::ops::Range;

use flashrig_nvme::io::DatasetRange;
use zerocopy::IntoBytes;

use super::*;

/// Few enough for requests to meet in their rows.
const BLOCKS: u64 = 300;

struct Load {
    random: fastrand::Rng,
    expected: Vec<u8>,
    in_flight: Vec<Option<(IoOpcode, Range<u64>)>>,
    stripe: u64,
}

fn bytes(blocks: &Range<u64>) -> Range<usize> {
    blocks.start as usize * PAGE..blocks.end as usize * PAGE
}

impl Load {
    /// Requests in flight share rows, but no block.
    fn submit(&mut self, array: &mut Array<Disk>, tag: Tag) {
        let most = self.random.choice([1, 1, 4, MOST_BLOCKS]).unwrap();
        let first = self.random.u64(..BLOCKS);
        let blocks = first..BLOCKS.min(first + u64::from(self.random.u32(1..=most)));
        let mut others = self.in_flight.iter().flatten();
        if others.any(|(_, other)| other.start < blocks.end && blocks.start < other.end) {
            return;
        }
        let (count, place) = ((blocks.end - first) as u32, bytes(&blocks));
        let (mut command, mut length) =
            (Command::on_blocks(IoOpcode::READ, first, count), place.len());
        match self.random.u8(..20) {
            0 => (command, length) = (Command::io(IoOpcode::FLUSH), 0),
            1 => {
                (command.opcode, length) = (IoOpcode::WRITE_ZEROES.0, 0);
                self.expected[place].fill(0);
            }
            2 => {
                array.write_buffer(
                    tag,
                    DatasetRange { attributes: 0, blocks: count, slba: first }.as_bytes(),
                );
                (command, length) =
                    (Command { cdw11: 4, ..Command::io(IoOpcode::DATASET_MANAGEMENT) }, 16);
                let whole =
                    first.next_multiple_of(self.stripe)..blocks.end / self.stripe * self.stripe;
                whole.for_each(|block| self.expected[bytes(&(block..block + 1))].fill(0));
            }
            3..11 => {
                command.opcode = IoOpcode::WRITE.0;
                self.random.fill(&mut self.expected[place.clone()]);
                array.write_buffer(tag, &self.expected[place]);
            }
            _ => {}
        }
        array.submit(tag, command, length);
        self.in_flight[usize::from(tag)] = Some((IoOpcode(command.opcode), blocks));
    }

    /// Ends so many requests, and leaves others in flight if it `goes_on`.
    fn run(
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
            let (opcode, blocks) = self.in_flight[usize::from(done.tag)].take().unwrap();
            assert_eq!(done.status, Status::SUCCESS);
            if opcode == IoOpcode::READ {
                let mut data = vec![0; bytes(&blocks).len()];
                array.read_buffer(done.tag, &mut data);
                if data != self.expected[bytes(&blocks)] {
                    return Err(format!("{blocks:?} has other bytes"));
                }
            }
            left = left.saturating_sub(1);
        }
        Ok(())
    }
}

/// Returns the reconstructions while all drives were there. `tamper` changes a page of parity.
fn simulate(seed: u64, tamper: bool) -> Result<u64, String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let (parity, chunk) = (random.usize(1..=2), random.choice([1, 1, 4]).unwrap());
    let width = parity + random.usize(2..=4);
    let mut options = options(4 + parity as u8, Policy::ALL[seed as usize % 6].1);
    options.chunk = Some(chunk * 4096);
    let (mut rig, mut order) = (Rig::new(width as u64), Vec::from_iter(0..width));
    let mut array = rig.start(&order, &options).unwrap();
    let stripe = u64::from(chunk) * (width - parity) as u64;
    let (expected, in_flight) = (vec![0; BLOCKS as usize * PAGE], vec![None; DEPTH.into()]);
    let mut load = Load { random: random.fork(), expected, in_flight, stripe };

    load.run(&mut array, &mut rig.clock, 500, true)?;
    let reconstructions = array.state().counters.reconstructions;
    random.shuffle(&mut order);
    for &lost in &order[..parity] {
        rig.disks[lost].0.borrow_mut().is_unplugged = true;
        load.run(&mut array, &mut rig.clock, 80, true)?;
    }
    assert_eq!(array.state().health, "degraded");
    for &lost in &order[..parity] {
        rig.disks[lost] = disk(9, &[]);
        array.add(("new".into(), rig.disks[lost].clone()), false, &mut rig.clock).unwrap();
        load.run(&mut array, &mut rig.clock, 40, true)?;
    }
    load.run(&mut array, &mut rig.clock, 80, false)?;
    array.stop(&mut rig.clock).unwrap();

    // The rebuild goes on from where it was, and then the new drives stand in for others.
    let mut array = rig.start(&order, &options).unwrap();
    rig.repair(&mut array);
    assert_eq!(array.state().health, "clean");
    array.stop(&mut rig.clock).unwrap();
    if tamper {
        (256..266).for_each(|page| rig.poke(order[0], page, &[1; PAGE]));
    }
    let mut array = rig.start(&order[..width - parity], &options).unwrap();
    for block in 0..BLOCKS {
        if rig.read(&mut array, block).unwrap() != load.expected[bytes(&(block..block + 1))] {
            return Err(format!("block {block} ends with other bytes"));
        }
    }
    Ok(reconstructions)
}

#[test]
fn every_read_returns_what_was_written() {
    let seeds = std::env::var("FLASHRIG_SEEDS").map_or(48, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let run = std::panic::catch_unwind(|| simulate(seed, false));
        let run = run.unwrap_or_else(|_| panic!("seed {seed} panicked"));
        let reconstructions = run.unwrap_or_else(|cause| panic!("seed {seed}: {cause}"));
        assert_eq!(reconstructions > 0, seed % 6 != 0, "seed {seed}: all but base read around GC");
    }
}

#[test]
fn the_checker_sees_wrong_pages_on_a_member() {
    assert!(simulate(1, true).unwrap_err().contains("ends with other bytes"));
}

#[test]
fn a_page_that_cannot_be_read_comes_from_parity_and_a_second_loss_is_an_error() {
    let mut rig = Rig::new(3);
    rig.disks[0] = disk(0, &[("faults.rules", "op=read lba=2048-2055 fail=read-error")]);
    let mut array = rig.start(&[0, 1, 2], &Options::default()).unwrap();
    assert_eq!(rig.write(&mut array, 0, &[5; 2 * PAGE]), Status::SUCCESS);
    assert_eq!((rig.read(&mut array, 0), array.state().health), (Ok(vec![5; PAGE]), "clean"));
    rig.disks[1].0.borrow_mut().is_unplugged = true;
    assert_eq!(rig.read(&mut array, 0), Err(Status::UNRECOVERED_READ_ERROR));
    rig.disks[2].0.borrow_mut().is_unplugged = true;
    assert!(!rig.write(&mut array, 2, &[6; 2 * PAGE]).is_success());
    assert_eq!(array.state().health, "failed");
    assert!(matches!(array.stop(&mut rig.clock), Err(Error::Failed(_))));
}

#[test]
fn commands_out_of_range_or_unknown_are_refused() {
    let mut rig = Rig::new(3);
    let mut array = rig.start(&[0, 1, 2], &Options::default()).unwrap();
    assert_eq!(array.info().capacity, 14 << 20);
    assert_eq!(rig.read(&mut array, 3584), Err(Status::LBA_OUT_OF_RANGE));
    assert_eq!(rig.read(&mut array, u64::MAX), Err(Status::LBA_OUT_OF_RANGE));
    assert_eq!(rig.run(&mut array, Command::io(IoOpcode::COMPARE), PAGE), Status::INVALID_OPCODE);
}
