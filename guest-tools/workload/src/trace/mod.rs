//! Reads block traces as a stream, in memory that does not depend on their length.

mod archive;
mod blkparse;
mod blktrace;
mod detect;
mod fault;
mod fields;
mod fio;
mod header;
mod known;
mod layout;
mod lines;
mod ops;
mod packing;
mod ranges;
mod rules;
mod stream;
mod table;
mod times;
mod units;
mod window;

use std::collections::VecDeque;
use std::io::Read;

use flashrig_drive::Nanos;

use self::archive::Archive;
use self::fault::{Cause, Fault};
use self::ops::Action;
use self::packing::unpack;
use self::rules::{Rules, Stamped};
use self::stream::Stream;
pub use self::units::{Options, Reading, SpaceUnit, TimeUnit};
use self::window::Window;
use crate::Error;

/// The format and the units are chosen from this much of the start.
const SAMPLE_LINES: usize = 4096;
const SAMPLE_BYTES: usize = 1 << 20;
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
    /// Requests that were left out: those of size 0, and rows that are no I/O or have no range.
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

    /// What may mislead in the way that it is read.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// Whether its lines are written in another order than that of their times.
    fn needs_sorting(&self) -> bool {
        false
    }
}

/// A trace that is being read.
pub struct Trace {
    name: String,
    /// Until its end has been checked.
    archive: Option<Archive>,
    stream: Stream,
    has_ended: bool,
    window: Option<Window>,
    rules: Rules,
    /// The requests of the sample.
    ahead: VecDeque<Request>,
    warnings: Vec<String>,
}

type NamedFile = (String, Box<dyn Read>);

fn open(
    first: NamedFile,
    others: impl Iterator<Item = NamedFile>,
    member: Option<&str>,
    options: &Options,
) -> Result<(Stream, Option<Archive>), Fault> {
    let (mut others, file) = (others.peekable(), unpack(first.1)?);
    if archive::is_tar(&file.head) {
        let mut archive = Archive::new(file.input, member, options);
        return Ok((archive.open()?, Some(archive)));
    } else if member.is_some() {
        return Err(Fault::new("it is no tar archive; leave out --member"));
    }
    // A CPU that did no I/O leaves an empty file.
    if others.peek().is_none() || !(file.head.is_empty() || blktrace::is_blktrace(&file.head)) {
        return Ok((Stream::open(file, options)?, None));
    }
    let mut cpus = vec![(first.0, file.input)];
    for (name, input) in others {
        let file = unpack(input).map_err(|fault| fault.within(&name))?;
        cpus.push((name, file.input));
    }
    Ok((Stream::of_cpus(cpus, options)?, None))
}

impl Trace {
    /// Recognises the format, and checks the first lines. `name` is for errors.
    pub fn new(name: &str, input: impl Read + 'static, options: &Options) -> Result<Self, Error> {
        Self::from_files(vec![(name.into(), Box::new(input))], None, options)
    }

    /// Like [`Self::new`] for the first of `files`, each of which has a name for errors. If that is
    /// blktrace's file for one CPU, the others are those of the other CPUs; otherwise they are not
    /// read. If it is a tar archive, `member` names the trace in it.
    pub fn from_files(
        files: Vec<(String, Box<dyn Read>)>,
        member: Option<&str>,
        options: &Options,
    ) -> Result<Self, Error> {
        let mut files = files.into_iter();
        let first = files.next().ok_or_else(|| Error::Invalid("a trace needs a file".into()))?;
        let name = first.0.clone();
        let (stream, archive) =
            open(first, files, member, options).map_err(|fault| fault.into_error(&name))?;
        let mut trace = Self {
            name,
            archive,
            has_ended: false,
            window: stream.needs_sorting().then(Window::default),
            rules: Rules::default(),
            ahead: VecDeque::new(),
            warnings: stream.warnings(),
            stream,
        };
        trace.rules.facts.titles = trace.stream.titles();
        while trace.ahead.len() < SAMPLE_LINES
            && (trace.ahead.is_empty() || trace.window.is_some() || trace.stream.is_in_sample())
            && let Some(request) = trace.read()?
        {
            trace.ahead.push_back(request);
        }
        if trace.ahead.is_empty() {
            let why = format!("read as {}, it has no request to replay", trace.reading().format);
            return Err(trace.refusal(Fault::new(why)));
        }
        Ok(trace)
    }

    /// The format and the units that were chosen.
    pub fn reading(&self) -> Reading {
        self.stream.reading()
    }

    /// They cover the first few thousand lines from the start, and all once the trace has ended.
    pub fn facts(&self) -> Facts {
        self.rules.facts
    }

    /// What may mislead in the way that it is read. More can come once the trace has ended.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    #[inline]
    fn next_in_time(&mut self) -> Result<Option<Stamped>, Fault> {
        while !self.has_ended && self.window.as_ref().is_none_or(|window| !window.is_full()) {
            match (self.stream.next(&mut self.rules)?, &mut self.window) {
                (Some(next), None) => return Ok(Some(next)),
                (Some(next), Some(window)) => window.push(next),
                (None, _) => self.has_ended = true,
            }
        }
        Ok(self.window.as_mut().and_then(Window::pop))
    }

    #[inline]
    fn read(&mut self) -> Result<Option<Request>, Error> {
        match self.next_in_time() {
            Ok(Some(next)) => self.rules.place(next).map(Some).map_err(|why| {
                self.refusal(Fault::new(why).at(self.reading().record, next.record))
            }),
            Ok(None) => self.finish().map(|()| None),
            Err(fault) => Err(self.refusal(fault)),
        }
    }

    #[cold]
    fn finish(&mut self) -> Result<(), Error> {
        if let Some(archive) = self.archive.take() {
            self.warnings.extend(archive.finish().map_err(|fault| fault.into_error(&self.name))?);
        }
        Ok(())
    }

    #[cold]
    fn refusal(&mut self, fault: Fault) -> Error {
        let fault = fault.within(self.archive.as_ref().map_or("", |archive| &archive.chosen));
        if fault.cause == Cause::Unreadable {
            (self.has_ended, self.archive) = (true, None);
        }
        fault.into_error(&self.name)
    }
}

impl Iterator for Trace {
    type Item = Result<Request, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.ahead.pop_front().map(Ok).or_else(|| self.read().transpose())
    }
}
