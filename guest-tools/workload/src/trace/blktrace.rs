//! blktrace's binary output: `struct blk_io_trace` of Linux's `blktrace_api.h`, from each CPU.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::io::{self, BufRead, BufReader, Read};

use super::blkparse::Stage;
use super::ops::Action;
use super::packing::{Input, skip};
use super::{Fault, Op, Options, Reading, Row, SAMPLE_LINES, SpaceUnit, TimeUnit};

/// The first word of each event is this, with the version in its low byte.
const MAGIC: u64 = 0x6561_7400;

/// The categories, which an event's action has above its low 16 bits.
const WRITE: u64 = 1 << 1;
const FLUSH: u64 = 1 << 2;
const PASSTHROUGH: u64 = 1 << 9;
const NOTIFY: u64 = 1 << 10;
const DISCARD: u64 = 1 << 13;
const FUA: u64 = 1 << 15;
/// Reset, reset all, finish, open and close. Zone Append, below them, counts as a write.
const ZONE_MANAGEMENT: u64 = 0b11111 << 17;
const WRITE_ZEROES: u64 = 1 << 22;

/// The size of an event, and the offset and size of the fields that differ between versions.
struct Version {
    bytes: usize,
    action: (usize, usize),
    device: (usize, usize),
    payload: (usize, usize),
}

const VERSION_7: Version =
    Version { bytes: 48, action: (28, 4), device: (36, 4), payload: (46, 2) };
const VERSION_8: Version =
    Version { bytes: 64, action: (32, 8), device: (40, 4), payload: (50, 2) };
const TIME: (usize, usize) = (8, 8);
const SECTOR: (usize, usize) = (16, 8);
const BYTES: (usize, usize) = (24, 4);

pub(super) fn is_blktrace(head: &[u8]) -> bool {
    matches!(head, [..=0x1f, 0x74, 0x61, 0x65, ..] | [0x65, 0x61, 0x74, ..=0x1f, ..])
        && head.contains(&0)
}

#[derive(Clone, Copy)]
struct Event {
    number: u64,
    stage: Stage,
    categories: u64,
    time: u64,
    device: u64,
    sector: u64,
    bytes: u64,
}

impl Event {
    fn action(&self) -> Action {
        let has = |category| self.categories & category != 0;
        let op = match () {
            () if has(PASSTHROUGH | ZONE_MANAGEMENT) => None,
            () if has(DISCARD) => Some(Op::Trim),
            () if has(WRITE_ZEROES) => Some(Op::Zeroes),
            () if has(WRITE) => Some(Op::Write),
            () => Some(Op::Read),
        };
        Action { op, fua: has(FUA), flushes_first: has(FLUSH) }
    }
}

/// One file, which is in the byte order of the machine that was traced.
struct File {
    /// For errors. It is empty if there is no other file.
    name: String,
    input: BufReader<Input>,
    events: u64,
    ahead: VecDeque<Event>,
}

impl File {
    /// The next event that is a stage of a request. Notes, plugs, merges and the like are not.
    fn read(&mut self) -> Result<Option<Event>, Fault> {
        while !self.input.fill_buf()?.is_empty() {
            self.events += 1;
            let event = self.decode().map_err(|cause| match cause.kind() {
                io::ErrorKind::UnexpectedEof => Fault::unreadable("the file ends within it"),
                io::ErrorKind::InvalidData => Fault::unreadable(cause.to_string()),
                _ => cause.into(),
            });
            if let Some(event) = event.map_err(|fault| fault.at_event(self.events))? {
                return Ok(Some(event));
            }
        }
        Ok(None)
    }

    fn decode(&mut self) -> io::Result<Option<Event>> {
        let mut raw = [0; VERSION_8.bytes];
        self.input.read_exact(&mut raw[..VERSION_7.bytes])?;
        let is_big_endian = raw[0] == 0x65;
        let field = |raw: &[u8], (at, size): (usize, usize)| {
            let (bytes, push) =
                (raw[at..][..size].iter(), |sum, byte: &u8| sum << 8 | u64::from(*byte));
            if is_big_endian { bytes.fold(0, push) } else { bytes.rfold(0, push) }
        };
        let invalid = |why: String| Err(io::Error::new(io::ErrorKind::InvalidData, why));
        let version = match field(&raw, (0, 4)) ^ MAGIC {
            7 => VERSION_7,
            8 => VERSION_8,
            other @ ..=0xff => {
                return invalid(format!(
                    "it is of blktrace's version {other}, not 7 or 8; turn it into text with blkparse"
                ));
            }
            _ => return invalid("it lacks blktrace's magic number, so the file is damaged".into()),
        };
        self.input.read_exact(&mut raw[VERSION_7.bytes..version.bytes])?;
        match field(&raw, version.payload) {
            0 => {}
            bytes => skip(&mut self.input, bytes)?,
        }
        let action = field(&raw, version.action);
        let categories = action >> 16;
        // The bits above the low eight only say what the payload holds.
        let stage = match action as u8 {
            _ if categories & NOTIFY != 0 => return Ok(None),
            1 => Stage::Queued,
            7 => Stage::Issued,
            8 => Stage::Completed,
            12 => Stage::Inserted,
            _ => return Ok(None),
        };
        let [time, device, sector, bytes] =
            [TIME, version.device, SECTOR, BYTES].map(|place| field(&raw, place));
        Ok(Some(Event { number: self.events, stage, categories, time, device, sector, bytes }))
    }

    /// Brings the next event of this stage to the front, and returns its time.
    fn seek(&mut self, stage: Stage) -> Result<Option<u64>, Fault> {
        while self.read_ahead(1)? {
            if self.ahead[0].stage == stage {
                return Ok(Some(self.ahead[0].time));
            }
            self.ahead.pop_front();
        }
        Ok(None)
    }

    /// Returns false if the file ends first.
    fn read_ahead(&mut self, events: usize) -> Result<bool, Fault> {
        while self.ahead.len() < events {
            let Some(event) = self.read().map_err(|fault| fault.within(&self.name))? else {
                return Ok(false);
            };
            self.ahead.push_back(event);
        }
        Ok(true)
    }
}

/// The files of all CPUs, merged by time.
pub(super) struct Blktrace {
    files: Vec<File>,
    /// The time of each file's next event, with the file's index.
    fronts: BinaryHeap<Reverse<(u64, usize)>>,
    pub(super) stage: Stage,
    pub(super) reading: Reading,
    device_name: [u8; 5],
}

impl Blktrace {
    pub(super) fn new(inputs: Vec<(String, Input)>, options: &Options) -> Result<Self, Fault> {
        let mut files = Vec::new();
        for (name, input) in inputs {
            let (input, ahead) = (BufReader::new(input), VecDeque::new());
            let mut file = File { name, input, events: 0, ahead };
            file.read_ahead(SAMPLE_LINES)?;
            files.push(file);
        }
        let stage = Stage::best(files.iter().flat_map(|file| &file.ahead).map(|event| event.stage));
        let format = match stage {
            Stage::Queued => "blktrace binary, Q events",
            Stage::Issued => "blktrace binary, D events",
            Stage::Inserted => "blktrace binary, I events",
            Stage::Completed => "blktrace binary, C events",
        };
        // The kernel wrote these, so no option can know their units better.
        let mut reading = Options::default().over(format, Some(TimeUnit::NANO), SpaceUnit::SECTOR);
        (reading.size_unit, reading.record) = (SpaceUnit::BYTE, "event");
        let differs = |told: Option<SpaceUnit>, own| told.is_some_and(|told| told != own);
        if options.time_unit.is_some_and(|told| told != TimeUnit::NANO)
            || differs(options.address_unit, reading.address_unit)
            || differs(options.size_unit, reading.size_unit)
        {
            return Err(Fault::new(
                "blktrace's binary files have fixed units; leave out --time-unit, --address-unit \
                 and --size-unit",
            ));
        }
        let mut fronts = BinaryHeap::new();
        for (index, file) in files.iter_mut().enumerate() {
            fronts.extend(file.seek(stage)?.map(|time| Reverse((time, index))));
        }
        Ok(Self { files, fronts, stage, reading, device_name: [0; 5] })
    }

    /// The next row, with the number of its event in its file.
    pub(super) fn next(&mut self) -> Result<Option<(u64, Row<'_>)>, Fault> {
        let Some(Reverse((_, index))) = self.fronts.pop() else { return Ok(None) };
        let file = &mut self.files[index];
        let event = file.ahead.pop_front().expect("a file with a time in `fronts` has an event");
        self.fronts.extend(file.seek(self.stage)?.map(|time| Reverse((time, index))));
        // The first byte stays 0, so that the name never reads as a number.
        self.device_name[1..].copy_from_slice(&(event.device as u32).to_le_bytes());
        let action = event.action();
        // An event without a range has all ones for its sector.
        let offset = match event.sector.checked_mul(512) {
            Some(offset) => offset,
            None if event.bytes == 0 || action.op.is_none() => 0,
            None => {
                let fault = Fault::new(format!("the sector {} is too large", event.sector));
                return Err(fault.at_event(event.number).within(&self.files[index].name));
            }
        };
        let (time, device) = (event.time.into(), &self.device_name[..]);
        Ok(Some((event.number, Row { time, device, action, offset, bytes: event.bytes })))
    }
}
