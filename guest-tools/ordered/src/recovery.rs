//! Makes a volume, finds one on drives, and recovers it.

use std::collections::BTreeMap;
use std::ops::Range;

use flashrig_drive::{Clock, Nanos};
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::ordering::{Entry, Summary};
use flashrig_nvme::{Command, Status};
use zerocopy::FromBytes;

use crate::label::{Label, Layout};
use crate::plain::Operation;
use crate::stream::Stream;
use crate::{BLOCK, Counters, Error, Member, Result, Volume};

/// A drive counts as unused if so many bytes at its start are zero.
const BLANK_BYTES: u64 = 128 << 10;
const MOST_GROUP_BLOCKS: u32 = 8192;
/// Once a stream is past this group, setting up numbers all streams from 1 again.
const RENUMBER_AT: u32 = 1 << 31;

/// What recovery has done, or would do.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Recovery {
    /// By stream.
    pub streams: Vec<StreamRecovery>,
    /// The entries of the logs that were unreadable. Their groups count as lost, and their blocks
    /// cannot be erased.
    pub torn_entries: u32,
    /// The time from the first command to the last completion.
    pub took: Nanos,
}

/// What recovery has done to one stream. Ranges are bytes of the volume.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct StreamRecovery {
    /// The number of the last group that it keeps. Groups count from 1.
    pub groups: u32,
    /// What later groups had written, or were about to. It reads as zeros.
    pub erased: Vec<Range<u64>>,
    /// What they were to update in place. Each block is old or new, and the caller must see to it.
    pub in_place: Vec<Range<u64>>,
}

/// A volume as [`inspect`] finds it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Survey {
    /// The random number that tells it from other volumes.
    pub id: u64,
    /// Its size in bytes.
    pub capacity: u64,
    /// As in [`Layout`].
    pub stripe: u32,
    /// Each drive's log, in the volume's order.
    pub logs: Vec<Summary>,
    /// What would be kept if all drives lost power now.
    pub recovery: Recovery,
}

/// Reads a volume's labels and logs, and changes nothing.
pub fn inspect(drives: Vec<Member>, clock: impl Clock + Send + 'static) -> Result<Survey> {
    let mut volume = Volume::bare(drives, clock)?;
    volume.read_labels()?;
    let logs = volume.read_summaries()?;
    let (recovery, label) = (volume.merge_lists(&logs)?, volume.label);
    Ok(Survey {
        id: label.volume,
        capacity: label.capacity(),
        stripe: label.stripe,
        logs,
        recovery,
    })
}

/// The last group of the longest run of whole, durable units after `settled`.
fn prefix(settled: u32, entries: &[(usize, Entry)]) -> u32 {
    let mut units = BTreeMap::<_, Vec<_>>::new();
    for (_, entry) in entries.iter().filter(|(_, entry)| entry.end > settled) {
        units.entry((entry.start, entry.end)).or_default().push(entry);
    }
    let mut last = settled;
    for ((start, end), unit) in units {
        let counts_all =
            |e: &&Entry| e.flags().group_end() && usize::from(e.requests) == unit.len();
        let is_whole = unit.iter().any(counts_all) && unit.iter().all(|e| e.flags().persisted());
        if start.checked_sub(1) != Some(last) || !is_whole {
            break;
        }
        last = end;
    }
    last
}

impl Volume {
    /// Makes a volume that reads as zeros. This overwrites the drives and their PMRs.
    pub fn format(
        drives: Vec<Member>,
        clock: impl Clock + Send + 'static,
        layout: Layout,
    ) -> Result<Self> {
        let mut volume = Self::bare(drives, clock)?;
        let smallest = volume.links.iter().map(|link| link.info.capacity).min().unwrap_or(0);
        let label = Label::new(layout, volume.links.len(), smallest)?;
        for offset in (0..BLANK_BYTES.min(smallest)).step_by(BLOCK).filter(|_| !layout.force) {
            let blocks = volume.read_each(offset)?;
            if let Some(drive) = blocks.iter().position(|it| it.data.iter().any(|&byte| byte != 0))
            {
                let message = format!("drive {drive} holds data; --force overwrites it");
                return Err(Error::Invalid(message));
            }
        }
        volume.label = label;
        volume.open_logs(true)?;
        volume.read_summaries()?;
        volume.zero(0, label.capacity()).and_then(|zeros| volume.wait(zeros))?;
        volume.flush().and_then(|flush| volume.wait(flush))?;
        let write = |drive: usize| {
            let command = volume.links[drive].command(IoOpcode::WRITE, 0, BLOCK as u64);
            (drive, command.with_fua(), label.block(drive), 0)
        };
        volume.run((0..volume.links.len()).map(write).collect())?;
        volume.start(std::iter::repeat(0));
        Ok(volume)
    }

    /// Opens the volume on these drives, which may come in any order, and recovers it: each stream
    /// keeps its groups up to the first that is not whole and durable, and the rest is erased.
    /// Whoever had it open can write no more. A crash in here does no harm.
    pub fn setup(
        drives: Vec<Member>,
        clock: impl Clock + Send + 'static,
    ) -> Result<(Self, Recovery)> {
        let mut volume = Self::bare(drives, clock)?;
        let began = volume.now();
        volume.read_labels()?;
        volume.open_logs(false)?;
        let logs = volume.read_summaries()?;
        let mut recovery = volume.merge_lists(&logs)?;
        let roll_back = |(stream, kept): (u16, &StreamRecovery)| {
            let command = Command::on_stream(IoOpcode::ORDER_ROLL_BACK, stream, kept.groups);
            (0..logs.len()).map(move |drive| (drive, command, Vec::new(), 0))
        };
        volume.run((0..).zip(&recovery.streams).flat_map(roll_back).collect())?;
        let renumbers = recovery.streams.iter().any(|kept| kept.groups > RENUMBER_AT);
        if renumbers {
            volume.open_logs(true)?;
        }
        volume.start(recovery.streams.iter().map(|kept| if renumbers { 0 } else { kept.groups }));
        recovery.took = volume.now() - began;
        Ok((volume, recovery))
    }

    /// For a volume with a log that is lost or damaged: empties all its logs, so that it can be set
    /// up again. Its blocks stay as they are, in whatever order the last writes were stored.
    pub fn abandon_logs(drives: Vec<Member>, clock: impl Clock + Send + 'static) -> Result<()> {
        let mut volume = Self::bare(drives, clock)?;
        volume.read_labels()?;
        volume.open_logs(true)
    }

    fn start(&mut self, durable: impl Iterator<Item = u32>) {
        let drives = self.links.len();
        let stream = |(id, durable)| Stream::new(id, durable, drives);
        self.streams = (0..self.label.streams).zip(durable).map(stream).collect();
        // At worst each block is a command of its own, and all go to one drive.
        let blocks = self.links.iter().map(|link| link.slots / 4).fold(MOST_GROUP_BLOCKS, u32::min);
        self.largest_group = blocks as usize * BLOCK;
        self.packer.transfer = self.links.iter().map(|link| link.transfer()).min().unwrap_or(BLOCK);
        self.packer.most_merged = self.largest_group.min(self.packer.transfer * drives);
        (self.packer.merges, self.counters) = (true, Counters::default());
    }

    /// As [`Self::call`], but all must succeed.
    fn run(&mut self, calls: Vec<(usize, Command, Vec<u8>, usize)>) -> Result<Vec<Operation>> {
        let answers = self.call(calls)?;
        let Some((drive, status)) = answers.iter().find_map(|answer| answer.failure) else {
            return Ok(answers);
        };
        let invalid = |why: &str| Error::Invalid(format!("drive {drive} {why}"));
        Err(match status {
            Status::INVALID_OPCODE => invalid("has no ordered writes"),
            Status::UNKNOWN_STREAM => invalid("has too small a PMR for so many streams"),
            Status::NO_LOG => invalid(
                "has no PMR, or no sound log in it; with a PMR, `flashrig ordered recover \
                 --abandon-logs` keeps the volume's blocks as they are",
            ),
            Status::LEASE_EXPIRED => Error::Failed(format!(
                "drive {drive} has lost power, is being opened by another, or is given twice"
            )),
            _ => Error::Failed(format!("drive {drive} has refused a command with {status:?}")),
        })
    }

    fn read_each(&mut self, offset: u64) -> Result<Vec<Operation>> {
        let read = |drive: usize| {
            let command = self.links[drive].command(IoOpcode::READ, offset, BLOCK as u64);
            (drive, command, Vec::new(), BLOCK)
        };
        self.run((0..self.links.len()).map(read).collect())
    }

    /// Puts the drives in the volume's order.
    fn read_labels(&mut self) -> Result<()> {
        let mut places = Vec::new();
        for (drive, block) in self.read_each(0)?.iter().enumerate() {
            let invalid = |why: String| Error::Invalid(format!("drive {drive}: {why}"));
            let capacity = self.links[drive].info.capacity;
            let (label, place) = Label::read(&block.data, capacity).map_err(invalid)?;
            if drive > 0 && label != self.label {
                return Err(invalid("it belongs to another volume than drive 0".into()));
            }
            if places.contains(&place) {
                return Err(invalid("it is given twice".into()));
            }
            self.label = label;
            places.push(place);
        }
        let (given, drives) = (places.len(), self.label.drives);
        if given != usize::from(drives) {
            return Err(Error::Invalid(format!("the volume has {drives} drives, not {given}")));
        }
        let placed: BTreeMap<_, _> = places.into_iter().zip(self.links.drain(..)).collect();
        self.links.extend(placed.into_values());
        Ok(())
    }

    fn open_logs(&mut self, empties: bool) -> Result<()> {
        let open = |drive: usize| {
            let (cdw10, cdw11) = (self.links[drive].owner, empties.into());
            (drive, Command { cdw10, cdw11, ..Command::io(IoOpcode::ORDER_OPEN) }, Vec::new(), 0)
        };
        let answers = self.run((0..self.links.len()).map(open).collect())?;
        self.links.iter_mut().zip(answers).for_each(|(link, answer)| link.opened(answer.result));
        Ok(())
    }

    /// Reads a page of each of these lists: a drive, a stream and the first entry.
    fn list(&mut self, pages: &[(usize, u16, u32)]) -> Result<Vec<(Summary, Vec<Entry>)>> {
        let ask = |&(drive, stream, first): &(usize, u16, u32)| {
            // Most lists are short, and a full page would mostly carry zeros.
            let bytes = if first == 0 { BLOCK } else { self.links[drive].transfer() };
            let command = Command::on_stream(IoOpcode::ORDER_LIST, stream, 0);
            (drive, Command { cdw10: bytes as u32 / 4, cdw11: first, ..command }, Vec::new(), bytes)
        };
        let answers = self.run(pages.iter().map(ask).collect())?;
        let parse = |(answer, &(.., first)): (Operation, &(usize, u16, u32))| {
            let (summary, rest) = Summary::read_from_prefix(&answer.data).expect("it is a block");
            let entries = rest.chunks_exact(size_of::<Entry>()).flat_map(Entry::read_from_bytes);
            (summary, entries.take(summary.entries.saturating_sub(first) as usize).collect())
        };
        Ok(answers.into_iter().zip(pages).map(parse).collect())
    }

    /// Also makes sure that each log has the volume's last stream.
    fn read_summaries(&mut self) -> Result<Vec<Summary>> {
        let last = self.label.streams - 1;
        let pages: Vec<_> = (0..self.links.len()).map(|drive| (drive, last, 0)).collect();
        let logs: Vec<_> = self.list(&pages)?.into_iter().map(|(summary, _)| summary).collect();
        for (link, log) in self.links.iter_mut().zip(&logs) {
            (link.slots, link.is_volatile) = (log.slots, log.is_volatile != 0);
        }
        Ok(logs)
    }

    /// Rebuilds each stream's global order from the drives' lists.
    fn merge_lists(&mut self, logs: &[Summary]) -> Result<Recovery> {
        let mut streams = vec![(0, Vec::new()); self.label.streams.into()];
        let on_each = |stream| (0..logs.len()).map(move |drive| (drive, stream, 0));
        let mut pages: Vec<_> = (0..self.label.streams).flat_map(on_each).collect();
        while !pages.is_empty() {
            let answers = self.list(&pages)?;
            for ((drive, stream, first), (summary, page)) in
                pages.split_off(0).into_iter().zip(answers)
            {
                let (settled, entries) = &mut streams[usize::from(stream)];
                *settled = summary.settled.max(*settled);
                let next = first + page.len() as u32;
                entries.extend(page.into_iter().map(|entry| (drive, entry)));
                if next < summary.entries.min(logs[drive].slots) {
                    pages.push((drive, stream, next));
                }
            }
        }
        let recover = |(settled, entries): (u32, Vec<(usize, Entry)>)| {
            let mut kept =
                StreamRecovery { groups: prefix(settled, &entries), ..Default::default() };
            for (drive, entry) in entries.into_iter().filter(|(_, entry)| entry.end > kept.groups) {
                let block = u64::from(self.links[drive].info.block_size);
                let start = entry.slba.saturating_mul(block);
                if start < BLOCK as u64 {
                    return Err(Error::Invalid(format!(
                        "the log of drive {drive} would have its label erased; `flashrig ordered \
                         recover --abandon-logs` keeps the volume's blocks as they are"
                    )));
                }
                let range = start..start.saturating_add(u64::from(entry.blocks()) * block);
                let list =
                    if entry.flags().in_place() { &mut kept.in_place } else { &mut kept.erased };
                list.extend(self.label.in_volume(drive, range));
            }
            Ok(kept)
        };
        Ok(Recovery {
            streams: streams.into_iter().map(recover).collect::<Result<_>>()?,
            torn_entries: logs.iter().map(|log| log.torn).fold(0, u32::saturating_add),
            took: Nanos::ZERO,
        })
    }
}
