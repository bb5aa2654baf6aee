//! Writes seeded groups, and judges the drives afterwards.
//!
//! The judge shares nothing with the initiator: it reads the drives themselves, does its own
//! striping, and learns of merging from the commands on the wire.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use flashrig_drive::{Clock, Completed, Drive, Info, Nanos, Tag};
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::{Command, Status};
use flashrig_ordered::{Flags, Member, Recovery, Result, Ticket, Volume};

const BLOCK: usize = 4096;

/// An ordered write as it went by.
#[derive(Clone, Copy)]
pub(crate) struct Seen {
    pub(crate) stream: usize,
    pub(crate) first: u32,
    pub(crate) last: u32,
    pub(crate) is_split: bool,
}

struct Tap(Member, Arc<Mutex<Vec<Seen>>>);

impl Drive for Tap {
    fn info(&self) -> Info {
        self.0.info()
    }

    fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        if command.cdw13 >> 12 & 1 == 1 {
            let (stream, is_split) = ((command.cdw15 >> 16) as usize, command.cdw12 >> 17 & 1 == 1);
            let seen = Seen { stream, first: command.cdw2, last: command.cdw3, is_split };
            self.1.lock().unwrap().push(seen);
        }
        self.0.submit(tag, command, bytes);
    }

    fn poll(&mut self, now: Nanos, quiet: Nanos) -> Result<Nanos, flashrig_drive::Error> {
        self.0.poll(now, quiet)
    }

    fn prepare_to_sleep(&mut self) -> Result<Option<BorrowedFd<'_>>, flashrig_drive::Error> {
        self.0.prepare_to_sleep()
    }

    fn reap(&mut self, now: Nanos) -> Result<Option<Completed>, flashrig_drive::Error> {
        self.0.reap(now)
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        self.0.read_buffer(tag, into);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        self.0.write_buffer(tag, data);
    }
}

/// Blocks of the volume, and whether they are written in place.
type Request = (Range<u64>, bool);

#[derive(Default)]
struct Stream {
    groups: Vec<Vec<Request>>,
    /// How many of them were acknowledged as durable.
    durable: usize,
    awaited: Vec<(Ticket, usize)>,
    next_block: u64,
}

/// All that was written. No block is written twice, and each holds its own number.
pub(crate) struct History {
    streams: Vec<Stream>,
    stripe_blocks: u64,
    area: u64,
    wire: Arc<Mutex<Vec<Seen>>>,
    /// Has the same requests go as plain writes, to show that the judge can tell.
    pub(crate) is_orderless: bool,
}

fn content(block: u64) -> Vec<u8> {
    (block + 1).to_le_bytes().repeat(BLOCK / 8)
}

impl History {
    pub(crate) fn new(volume: &Volume, stripe: u32) -> Self {
        let area = volume.capacity() / BLOCK as u64 / u64::from(volume.streams());
        let stream = |id| Stream { next_block: u64::from(id) * area, ..Stream::default() };
        let streams = (0..volume.streams()).map(stream).collect();
        let stripe_blocks = u64::from(stripe) / BLOCK as u64;
        Self { streams, stripe_blocks, area, wire: Arc::default(), is_orderless: false }
    }

    /// The same drives, with their ordered writes noted.
    pub(crate) fn tap(&self, drives: Vec<Member>) -> Vec<Member> {
        drives.into_iter().map(|drive| Box::new(Tap(drive, self.wire.clone())) as _).collect()
    }

    /// The ordered writes since the last judgement.
    pub(crate) fn seen(&self) -> Vec<Seen> {
        self.wire.lock().unwrap().clone()
    }

    /// Submits a few groups to one stream, and then polls or waits.
    pub(crate) fn step(&mut self, volume: &mut Volume, random: &mut Rng) -> Result<()> {
        let id = random.usize(..self.streams.len());
        let stream = &mut self.streams[id];
        let mut last = None;
        for _ in 0..random.usize(1..5) {
            let (requests, flush) =
                (random.usize(1..4).min(random.usize(1..4)), random.u8(..8) == 0);
            let mut request = |index| {
                let start = stream.next_block + u64::from(random.u8(..4) == 0);
                let most = if random.u8(..6) == 0 { 9 } else { 2 };
                stream.next_block = start + random.u64(1..=most);
                (start..stream.next_block, index > 0 && random.u8(..6) == 0)
            };
            let group: Vec<Request> = (0..requests).map(&mut request).collect();
            assert!(stream.next_block <= (id as u64 + 1) * self.area, "the volume is too small");
            stream.groups.push(group.clone());
            for (index, (blocks, in_place)) in group.into_iter().enumerate() {
                let (offset, end) = (blocks.start * BLOCK as u64, index + 1 == requests);
                let data = blocks.map(content).collect::<Vec<_>>().concat();
                let flags = Flags { end, flush: flush && end, in_place };
                last = Some(match self.is_orderless {
                    true => volume.write(offset, &data)?,
                    false => volume.submit(id as u16, offset, &data, flags)?,
                });
            }
            if flush && !self.is_orderless {
                stream.awaited.push((last.unwrap(), stream.groups.len()));
            }
        }
        if random.u8(..16) == 0 && !self.is_orderless {
            stream.awaited.push((volume.sync(id as u16)?, stream.groups.len()));
        }
        let outcome = match random.u8(..4) {
            0 => volume.wait(last.unwrap()),
            _ => volume.poll().and_then(|()| volume.idle(None)),
        };
        for stream in &mut self.streams {
            let done = stream.awaited.extract_if(.., |&mut (ticket, _)| volume.is_done(ticket));
            stream.durable = done.map(|(_, groups)| groups).fold(stream.durable, usize::max);
        }
        outcome
    }

    /// Waits until all is acknowledged as durable.
    pub(crate) fn sync(&mut self, volume: &mut Volume) -> Result<()> {
        for (id, stream) in (0..).zip(&mut self.streams) {
            volume.sync(id).and_then(|ticket| volume.wait(ticket))?;
            stream.durable = stream.groups.len();
        }
        Ok(())
    }

    /// Checks that the drives hold an exact prefix of each stream, and returns how many groups are
    /// gone, which it then forgets. `recovery` is what the initiator says, if that is complete.
    pub(crate) fn judge(
        &mut self,
        drives: &mut [Member],
        clock: &mut impl Clock,
        recovery: Option<&Recovery>,
    ) -> Result<usize, String> {
        let (wire, mut gone) = (std::mem::take(&mut *self.wire.lock().unwrap()), 0);
        for (id, stream) in self.streams.iter_mut().enumerate() {
            let area = id as u64 * self.area..stream.next_block;
            let present = read(drives, clock, self.stripe_blocks, area.clone())?;
            let is_there = |block: u64| present[(block - area.start) as usize];
            let is_whole = |group: &&Vec<Request>| {
                group.iter().all(|(blocks, _)| blocks.clone().all(is_there))
            };
            let kept = stream.groups.iter().take_while(is_whole).count();
            let wrong =
                |what: String| Err(format!("stream {id} has {kept} whole groups, but {what}"));
            if kept < stream.durable {
                return wrong(format!("{} were durable", stream.durable));
            }
            let told = recovery.map(|recovery| &recovery.streams[id]);
            if let Some(told) = told.filter(|told| told.groups as usize != kept) {
                return wrong(format!("recovery says {}", told.groups));
            }
            let is_cut = |seen: &&Seen| (seen.first..seen.last).contains(&(kept as u32));
            if let Some(seen) = wire.iter().filter(|seen| seen.stream == id).find(is_cut) {
                return wrong(format!("{} to {} were merged", seen.first, seen.last));
            }
            for (blocks, in_place) in stream.groups[kept..].iter().flatten() {
                let is_listed = |block: u64| {
                    let has = |range: &Range<u64>| range.contains(&(block * BLOCK as u64));
                    *in_place && told.is_none_or(|told| told.in_place.iter().any(has))
                };
                if let Some(block) = blocks.clone().find(|&it| is_there(it) && !is_listed(it)) {
                    return wrong(format!("block {block} of a later one is there"));
                }
            }
            gone += stream.groups.drain(kept..).count();
            (stream.durable, stream.awaited) = (kept, Vec::new());
        }
        Ok(gone)
    }
}

/// Whether each block has its content. It must else be zeros.
fn read(
    drives: &mut [Member],
    clock: &mut impl Clock,
    stripe: u64,
    blocks: Range<u64>,
) -> Result<Vec<bool>, String> {
    const RUN: u64 = 32;
    // The latest run of blocks that was read from each drive, and its number.
    let mut runs = vec![(u64::MAX, vec![0; RUN as usize * BLOCK]); drives.len()];
    let count = drives.len() as u64;
    let mut read_one = |block: u64| {
        let index = (block / stripe % count) as usize;
        let place = 1 + block / stripe / count * stripe + block % stripe;
        let (drive, (number, run)) = (&mut drives[index], &mut runs[index]);
        if std::mem::replace(number, place / RUN) != place / RUN {
            let sectors = run.len() as u32 / drive.info().block_size;
            let command = Command::on_blocks(IoOpcode::READ, *number * u64::from(sectors), sectors);
            assert!(exchange(clock, &mut **drive, command, run).is_success());
        }
        let data = &run[(place % RUN) as usize * BLOCK..][..BLOCK];
        match data == [0; BLOCK] {
            true => Ok(false),
            false if data == content(block) => Ok(true),
            false => Err(format!("block {block} holds what was never written there")),
        }
    };
    blocks.map(&mut read_one).collect()
}

/// Runs one command, whose data goes both ways.
pub(crate) fn exchange(
    clock: &mut impl Clock,
    drive: &mut dyn Drive,
    command: Command,
    data: &mut [u8],
) -> Status {
    drive.write_buffer(0, data);
    drive.submit(0, command, data.len());
    loop {
        let now = clock.now();
        let next = drive.poll(now, now).unwrap();
        if let Some(completed) = drive.reap(now).unwrap() {
            drive.read_buffer(0, data);
            return completed.status;
        }
        clock.wait_until(next);
    }
}
