//! An account of each I/O command, in the order of their arrival.

use std::collections::VecDeque;
use std::ops::Range;

use flashrig_flash::{Nanos, ReadTime, Tag};
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::{Command, Status};

use crate::firmware::Firmware;
use crate::transport::QueueId;

/// One I/O command that has ended, or one range of a trim.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CommandRecord {
    /// When the drive took it from its queue.
    pub arrived: Nanos,
    /// From then to its end.
    pub latency: Nanos,
    /// That queue.
    pub queue: QueueId,
    /// The command.
    pub command: Command,
    /// The bytes of the drive that it names. Empty if it names none that exist.
    pub range: Range<u64>,
    /// How it went; aborted if a reset or a power cut came first.
    pub status: Status,
    /// Where the time went, if it read.
    pub read_time: Option<ReadTime>,
}

struct Entry {
    record: CommandRecord,
    /// A trim's ranges.
    ranges: Vec<Range<u64>>,
    has_ended: bool,
}

pub(crate) struct CommandLog {
    sink: Box<dyn FnMut(&CommandRecord) + Send>,
    /// From the oldest command in service to the newest. `first` counts those before.
    entries: VecDeque<Entry>,
    first: u64,
    /// Each tag's entry, by that count.
    places: Vec<Option<u64>>,
}

impl CommandLog {
    fn entry(&mut self, tag: Tag) -> Option<&mut Entry> {
        self.places[usize::from(tag)].map(|place| &mut self.entries[(place - self.first) as usize])
    }

    pub(crate) fn trims(&mut self, tag: Tag, ranges: impl Iterator<Item = Range<u64>>) {
        if let Some(entry) = self.entry(tag) {
            entry.ranges.extend(ranges);
        }
    }

    #[cold]
    pub(crate) fn ended(
        &mut self,
        tag: Tag,
        at: Nanos,
        status: Status,
        read_time: Option<ReadTime>,
    ) {
        let Some(Entry { record, has_ended, .. }) = self.entry(tag) else { return };
        (record.latency, record.status) = (at.max(record.arrived) - record.arrived, status);
        (record.read_time, *has_ended) = (read_time, true);
        self.places[usize::from(tag)] = None;
        while self.entries.front().is_some_and(|entry| entry.has_ended) {
            let Entry { record, ranges, .. } = self.entries.pop_front().expect("it is there");
            self.first += 1;
            if ranges.is_empty() {
                (self.sink)(&record);
            }
            ranges
                .into_iter()
                .for_each(|range| (self.sink)(&CommandRecord { range, ..record.clone() }));
        }
    }
}

impl Drop for CommandLog {
    /// Commands that have ended are not lost behind one that never will.
    fn drop(&mut self) {
        (0..self.places.len())
            .for_each(|tag| self.ended(tag as Tag, Nanos::ZERO, Status::ABORT_REQUESTED, None));
    }
}

impl Firmware {
    /// Tells `sink` of each I/O command from now on, once it and all before it have ended.
    pub fn log_commands(&mut self, sink: impl FnMut(&CommandRecord) + Send + 'static) {
        let (entries, places) = (VecDeque::new(), vec![None; self.tags()]);
        self.command_log = Some(CommandLog { sink: Box::new(sink), entries, first: 0, places });
    }

    #[cold]
    pub(crate) fn log_arrival(&mut self, tag: Tag, queue: QueueId, command: Command) {
        let Some(log) = &mut self.command_log else { return };
        let range = match IoOpcode(command.opcode) {
            IoOpcode::FLUSH | IoOpcode::DATASET_MANAGEMENT => 0..0,
            _ => self.namespace.bytes(command.slba(), command.blocks()).unwrap_or(0..0),
        };
        let (arrived, latency, status) = (self.now, Nanos::ZERO, Status::SUCCESS);
        let record =
            CommandRecord { arrived, latency, queue, command, range, status, read_time: None };
        log.places[usize::from(tag)] = Some(log.first + log.entries.len() as u64);
        log.entries.push_back(Entry { record, ranges: Vec::new(), has_ended: false });
    }
}
