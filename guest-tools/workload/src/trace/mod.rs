//! Reads block traces as a stream, in memory that does not depend on their length.

mod blkparse;
mod detect;
mod fields;
mod fio;
mod header;
mod lines;
mod ops;
mod table;
mod units;

use std::collections::VecDeque;
use std::fmt::Display;
use std::hash::BuildHasher;
use std::io::Read;

use flashrig_drive::Nanos;
use rustc_hash::{FxBuildHasher, FxHashMap};

use self::lines::Lines;
use self::ops::Action;
pub use self::units::{Options, Reading, SpaceUnit, TimeUnit};
use crate::Error;

/// The format and the units are chosen from so much of the start.
const SAMPLE_LINES: usize = 4096;
const SAMPLE_BYTES: usize = 1 << 20;
const MAX_DEVICES: usize = 1 << 16;
const MAX_REQUEST_BYTES: u64 = 1 << 30;
/// 100 years.
pub(crate) const MAX_SPAN: Nanos = Nanos(100 * 365 * 86_400 * 1_000_000_000);

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "they are the NVMe commands")]
pub enum Op {
    Read,
    Write,
    Flush,
    Trim,
    Zeroes,
}

/// One request of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// From the first request on. It never decreases.
    pub time: Nanos,
    /// Its device's number. Devices with names are numbered as they appear.
    pub device: u32,
    /// What it does.
    pub op: Op,
    /// Its first byte.
    pub offset: u64,
    /// Its size, which is 0 for a flush and for nothing else.
    pub bytes: u64,
    /// Force Unit Access.
    pub fua: bool,
    /// Whether a flush must end before it starts.
    pub flushes_first: bool,
}

/// Lines of one kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// How many.
    pub count: u64,
    /// The number of the first.
    pub first_line: u64,
}

impl Tally {
    fn add(&mut self, line: u64) {
        if self.count == 0 {
            self.first_line = line;
        }
        self.count += 1;
    }
}

/// What has been read so far.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Facts {
    /// Requests.
    pub requests: u64,
    /// The time of the last.
    pub span: Nanos,
    /// Distinct devices.
    pub devices: usize,
    /// Lines before the header or the first request.
    pub titles: Tally,
    /// Requests that were left out: those of size 0, and commands that are no I/O.
    pub skipped: Tally,
    /// Requests that are stamped earlier than one before them, and arrive together with that.
    pub backwards: Tally,
}

/// A request as its line has it.
struct Row<'a> {
    /// Nanoseconds since any time at all.
    time: u128,
    device: &'a [u8],
    action: Action,
    offset: u64,
    bytes: u64,
}

/// The first lines that are not blank, with their numbers.
type Sample = [(u64, Vec<u8>)];

trait Format {
    fn reading(&self) -> Reading;

    /// None for a line that the format has, and that is no request.
    fn parse<'a>(&mut self, line: &'a [u8]) -> Result<Option<Row<'a>>, String>;
}

/// Turns lines into requests, by the rules that all formats share.
struct Parser {
    format: Box<dyn Format>,
    origin: Option<u128>,
    /// By the hash of the name, so that long names cost no more.
    devices: FxHashMap<u64, u32>,
    facts: Facts,
}

impl Parser {
    #[inline]
    fn parse(&mut self, number: u64, line: &[u8]) -> Result<Option<Request>, String> {
        if fields::is_blank(line) || fields::comment(line).is_some() {
            return Ok(None);
        }
        let Some(row) = self.format.parse(line)? else { return Ok(None) };
        let Action { op, fua, flushes_first } = row.action;
        let (op, offset, bytes) = match op {
            Some(op) if op != Op::Flush && row.bytes > 0 => (op, row.offset, row.bytes),
            _ if op == Some(Op::Flush) || flushes_first => (Op::Flush, 0, 0),
            _ => {
                self.facts.skipped.add(number);
                return Ok(None);
            }
        };
        if matches!(op, Op::Read | Op::Write) && bytes > MAX_REQUEST_BYTES {
            return Err(format!("{bytes} bytes are past the limit of 1 GiB; check --size-unit"));
        }
        let origin = *self.origin.get_or_insert(row.time);
        let time = row.time.saturating_sub(origin);
        if time > MAX_SPAN.0.into() {
            return Err("its time is over 100 years after the first; check --time-unit".into());
        }
        if row.time < origin || Nanos(time as u64) < self.facts.span {
            self.facts.backwards.add(number);
        }
        self.facts.span = self.facts.span.max(Nanos(time as u64));
        self.facts.requests += 1;
        let (time, device) = (self.facts.span, self.device(row.device)?);
        let flushes_first = flushes_first && op != Op::Flush;
        Ok(Some(Request { time, device, op, offset, bytes, fua, flushes_first }))
    }

    #[inline]
    fn device(&mut self, name: &[u8]) -> Result<u32, String> {
        let next = self.devices.len() as u32;
        let number = || fields::whole(name, false).map_or(next, |number| number as u32);
        let device = *self.devices.entry(FxBuildHasher.hash_one(name)).or_insert_with(number);
        self.facts.devices = self.devices.len();
        match self.devices.len() {
            ..=MAX_DEVICES => Ok(device),
            _ => Err(format!("its device is past the limit of {MAX_DEVICES} different ones")),
        }
    }
}

/// A trace that is being read.
pub struct Trace {
    name: String,
    lines: Lines,
    parser: Parser,
    /// The requests of the sample.
    ahead: VecDeque<Request>,
}

#[cold]
fn refusal(name: &str, line: Option<u64>, message: impl Display) -> Error {
    Error::Invalid(match line {
        Some(line) => format!("{name}, line {line}: {message}"),
        None => format!("{name}: {message}"),
    })
}

impl Trace {
    /// Recognises the format, and checks the first lines. `name` is for errors.
    pub fn new(name: &str, input: impl Read + 'static, options: &Options) -> Result<Self, Error> {
        let mut lines = Lines::new(Box::new(input)).map_err(|why| refusal(name, None, why))?;
        let (mut sample, mut bytes) = (Vec::new(), 0);
        while sample.len() < SAMPLE_LINES && bytes < SAMPLE_BYTES {
            let number = lines.number + 1;
            let line = lines.next().map_err(|why| refusal(name, Some(number), why))?;
            let Some(line) = line else { break };
            bytes += line.len() + 1;
            if !fields::is_blank(line) {
                sample.push((number, line.to_vec()));
            }
        }
        let found = detect::detect(&sample, options).map_err(|(at, why)| refusal(name, at, why))?;
        let mut facts = Facts::default();
        found.titles.iter().for_each(|line| facts.titles.add(*line));
        let devices = FxHashMap::default();
        let mut parser = Parser { format: found.format, origin: None, devices, facts };
        let mut ahead = VecDeque::new();
        for (number, line) in &sample[found.start..] {
            ahead.extend(
                parser.parse(*number, line).map_err(|why| refusal(name, Some(*number), why))?,
            );
        }
        let mut trace = Self { name: name.into(), lines, parser, ahead };
        if trace.ahead.is_empty() {
            let format = trace.reading().format;
            let none =
                || refusal(name, None, format!("read as {format}, it has no request to replay"));
            let first = trace.next().ok_or_else(none)??;
            trace.ahead.push_back(first);
        }
        Ok(trace)
    }

    /// The format and the units that were chosen.
    pub fn reading(&self) -> Reading {
        self.parser.format.reading()
    }

    /// They cover the first few thousand lines from the start, and all once the trace has ended.
    pub fn facts(&self) -> Facts {
        self.parser.facts
    }
}

impl Iterator for Trace {
    type Item = Result<Request, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if let Some(request) = self.ahead.pop_front() {
            return Some(Ok(request));
        }
        loop {
            let number = self.lines.number + 1;
            let line = self.lines.next().transpose()?;
            if let Some(request) = line.and_then(|line| self.parser.parse(number, line)).transpose()
            {
                return Some(request.map_err(|why| refusal(&self.name, Some(number), why)));
            }
        }
    }
}
