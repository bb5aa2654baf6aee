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

/// What [`Firmware::log_commands_within`] tells its sink.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum LogEvent<'a> {
    /// The records of the next command in the order of arrival.
    Next(&'a [CommandRecord]),
    /// The next command is still in service, and is passed over. Its records belong here.
    Gap {
        /// Counts the gaps, from 0.
        number: u64,
    },
    /// The records of a command that was passed over.
    Filled {
        /// That of its gap.
        number: u64,
        /// One, or one for each range of a trim.
        records: &'a [CommandRecord],
    },
}

struct Entry {
    tag: Tag,
    record: CommandRecord,
    /// A trim's ranges.
    ranges: Vec<Range<u64>>,
    has_ended: bool,
}

impl Entry {
    fn with_records(self, take: impl FnOnce(&[CommandRecord])) {
        let Self { record, ranges, .. } = self;
        if ranges.is_empty() {
            return take(&[record]);
        }
        let records = ranges.into_iter().map(|range| CommandRecord { range, ..record.clone() });
        take(&Vec::from_iter(records));
    }
}

/// Where a tag's entry is.
#[derive(Default)]
enum Place {
    #[default]
    Nowhere,
    /// In the queue, by the count of all that have entered it.
    Queued(u64),
    /// Passed over, with the number of its gap.
    Passed(u64, Box<Entry>),
}

pub(crate) struct CommandLog {
    sink: Box<dyn FnMut(LogEvent) + Send>,
    /// From the oldest command in service to the newest. `first` counts those before.
    entries: VecDeque<Entry>,
    first: u64,
    /// The most entries in that queue.
    limit: usize,
    gaps: u64,
    /// By tag.
    places: Vec<Place>,
}

impl CommandLog {
    fn entry(&mut self, tag: Tag) -> Option<&mut Entry> {
        match &mut self.places[usize::from(tag)] {
            Place::Nowhere => None,
            Place::Queued(place) => Some(&mut self.entries[(*place - self.first) as usize]),
            Place::Passed(_, entry) => Some(entry),
        }
    }

    /// Hands over the entries that nothing is before, and passes over those that hold up too many.
    fn advance(&mut self) {
        while let Some(entry) = self.entries.front()
            && (entry.has_ended || self.entries.len() > self.limit)
        {
            let entry = self.entries.pop_front().expect("it is there");
            self.first += 1;
            if entry.has_ended {
                entry.with_records(|records| (self.sink)(LogEvent::Next(records)));
            } else {
                (self.sink)(LogEvent::Gap { number: self.gaps });
                let tag = usize::from(entry.tag);
                self.places[tag] = Place::Passed(self.gaps, Box::new(entry));
                self.gaps += 1;
            }
        }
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
        if let Place::Passed(number, entry) = std::mem::take(&mut self.places[usize::from(tag)]) {
            entry.with_records(|records| (self.sink)(LogEvent::Filled { number, records }));
        }
        self.advance();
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
    /// Tells `sink` of each I/O command from now on, once it and all before it have ended. So all
    /// that follow a delayed command wait in memory; [`Self::log_commands_within`] bounds that.
    pub fn log_commands(&mut self, mut sink: impl FnMut(&CommandRecord) + Send + 'static) {
        self.log_commands_within(usize::MAX, move |event| {
            if let LogEvent::Next(records) = event {
                records.iter().for_each(&mut sink);
            }
        });
    }

    /// Like [`Self::log_commands`], but keeps at most `limit` commands waiting. A command that
    /// would hold up more leaves a gap, which is filled when it ends.
    pub fn log_commands_within(
        &mut self,
        limit: usize,
        sink: impl FnMut(LogEvent) + Send + 'static,
    ) {
        self.command_log = Some(CommandLog {
            sink: Box::new(sink),
            entries: VecDeque::new(),
            first: 0,
            limit,
            gaps: 0,
            places: std::iter::repeat_with(Place::default).take(self.tags()).collect(),
        });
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
        log.places[usize::from(tag)] = Place::Queued(log.first + log.entries.len() as u64);
        log.entries.push_back(Entry { tag, record, ranges: Vec::new(), has_ended: false });
        log.advance();
    }
}
