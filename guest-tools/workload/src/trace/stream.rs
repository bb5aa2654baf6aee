//! The rows of a trace in the order of its file, whether that is text or binary.

use std::vec;

use super::blktrace::{self, Blktrace};
use super::lines::Lines;
use super::packing::{Input, Unpacked};
use super::rules::{Rules, Stamped};
use super::{
    Cause, Fault, Format, Options, Reading, SAMPLE_BYTES, SAMPLE_LINES, Tally, detect, fields,
};

pub(super) struct Text {
    lines: Lines,
    format: Box<dyn Format>,
    /// The lines that were read to tell the format, and are yet to be parsed.
    sample: vec::IntoIter<(u64, Vec<u8>)>,
    titles: Tally,
}

pub(super) enum Stream {
    Text(Text),
    Binary(Blktrace),
}

impl Text {
    fn open(file: Unpacked, options: &Options) -> Result<Self, Fault> {
        let mut lines = Lines::new(file)?;
        let (mut sample, mut bytes) = (Vec::new(), 0);
        while sample.len() < SAMPLE_LINES && bytes < SAMPLE_BYTES {
            let number = lines.number + 1;
            let line = match lines.next() {
                Ok(Some(line)) => line,
                Ok(None) => break,
                Err(fault) if sample.is_empty() && fault.cause == Cause::Content => {
                    return Err(Fault { cause: Cause::Foreign, ..fault });
                }
                Err(fault) => return Err(fault),
            };
            bytes += line.len() + 1;
            if !fields::is_blank(line) {
                sample.push((number, line.to_vec()));
            }
        }
        let found = detect::detect(&sample, options).map_err(|fault| lines.blame(fault))?;
        let mut titles = Tally::default();
        found.titles.iter().for_each(|line| titles.add(*line));
        let sample = sample.split_off(found.start).into_iter();
        Ok(Self { lines, format: found.format, sample, titles })
    }

    #[inline]
    fn next(&mut self, rules: &mut Rules) -> Result<Option<Stamped>, Fault> {
        loop {
            let sampled = self.sample.next();
            let (number, line) = match &sampled {
                Some((number, line)) => (*number, Some(&line[..])),
                None => (self.lines.number + 1, self.lines.next()?),
            };
            let Some(line) = line else { return Ok(None) };
            if fields::is_blank(line) || fields::comment(line).is_some() {
                continue;
            }
            let admitted = match self.format.parse(line) {
                Ok(Some(row)) => rules.admit(number, row),
                other => other.map(|_| None),
            };
            match admitted {
                Ok(None) => {}
                Ok(request) => return Ok(request),
                Err(why) => return Err(self.lines.blame(Fault::new(why).at("line", number))),
            }
        }
    }
}

impl Stream {
    pub(super) fn open(file: Unpacked, options: &Options) -> Result<Self, Fault> {
        match blktrace::is_blktrace(&file.head) {
            true => Self::of_cpus(vec![(String::new(), file.input)], options),
            false => Text::open(file, options).map(Self::Text),
        }
    }

    pub(super) fn of_cpus(files: Vec<(String, Input)>, options: &Options) -> Result<Self, Fault> {
        Blktrace::new(files, options).map(Self::Binary)
    }

    #[inline]
    pub(super) fn next(&mut self, rules: &mut Rules) -> Result<Option<Stamped>, Fault> {
        let events = match self {
            Self::Text(text) => return text.next(rules),
            Self::Binary(events) => events,
        };
        while let Some((number, row)) = events.next()? {
            let admitted = rules.admit(number, row);
            if let Some(request) = admitted.map_err(|why| Fault::new(why).at_event(number))? {
                return Ok(Some(request));
            }
        }
        Ok(None)
    }

    pub(super) fn reading(&self) -> Reading {
        match self {
            Self::Text(text) => text.format.reading(),
            Self::Binary(events) => events.reading,
        }
    }

    pub(super) fn titles(&self) -> Tally {
        match self {
            Self::Text(text) => text.titles,
            Self::Binary(_) => Tally::default(),
        }
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        match self {
            Self::Text(text) => text.format.warnings(),
            Self::Binary(events) => events.stage.warnings(),
        }
    }

    pub(super) fn needs_sorting(&self) -> bool {
        match self {
            Self::Text(text) => text.format.needs_sorting(),
            Self::Binary(_) => true,
        }
    }

    pub(super) fn is_in_sample(&self) -> bool {
        matches!(self, Self::Text(text) if text.sample.len() > 0)
    }
}
