//! fio's iolog: `FILE ACTION [OFFSET LENGTH]`, and in version 3 a time before that.

use super::fields::{BLANKS, shown, split};
use super::{Format, Options, Reading, Row, Sample, SpaceUnit, TimeUnit, ops};

pub(super) struct Iolog {
    has_stamps: bool,
    /// In version 2, the sum of the waits so far.
    waited: u128,
    reading: Reading,
}

/// The version that a first line names.
pub(super) fn version(line: &[u8]) -> Option<&[u8]> {
    let (start, rest) = line.trim_ascii().split_at_checked(12)?;
    let (version, end) = rest.split_at_checked(rest.len().checked_sub(6)?)?;
    (start.eq_ignore_ascii_case(b"fio version ") && end.eq_ignore_ascii_case(b" iolog"))
        .then_some(version)
}

/// The last word of a line, and what is before it. File names can hold spaces, so lines are read
/// from their ends.
fn last_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = text.trim_ascii();
    text.split_at(text.iter().rposition(u8::is_ascii_whitespace).map_or(0, |at| at + 1))
}

impl Iolog {
    pub(super) fn new(version: &[u8], sample: &Sample, options: &Options) -> Result<Self, String> {
        let is_wait = |word: &[u8]| word.eq_ignore_ascii_case(b"wait");
        let has_waits = sample.iter().any(|(_, line)| split(line, BLANKS).skip(1).any(is_wait));
        let (name, has_stamps) = match version {
            b"2" => ("fio iolog v2", false),
            b"3" => ("fio iolog v3", true),
            _ => return Err(format!("iolog version {} is unknown; give 2 or 3", shown(version))),
        };
        let time = (has_stamps || has_waits).then_some(TimeUnit::MICRO);
        Ok(Self { has_stamps, waited: 0, reading: options.over(name, time, SpaceUnit::BYTE) })
    }
}

impl Format for Iolog {
    fn reading(&self) -> Reading {
        self.reading
    }

    fn parse<'a>(&mut self, line: &'a [u8]) -> Result<Option<Row<'a>>, String> {
        // fio appends to a log that exists.
        if version(line) == Some(if self.has_stamps { b"3" } else { b"2" }) {
            return Ok(None);
        }
        let stamp = if self.has_stamps { "TIME " } else { "" };
        let bad =
            || format!("{} is not of fio's form {stamp}FILE ACTION OFFSET LENGTH", shown(line));
        let unit = self.reading.time_unit.unwrap_or(TimeUnit::MICRO);
        let (mut time, mut rest) = (self.waited, line.trim_ascii());
        if self.has_stamps {
            let end = rest.iter().position(u8::is_ascii_whitespace).ok_or_else(bad)?;
            (time, rest) = (unit.nanos(&rest[..end], false)?, &rest[end..]);
        }
        let (rest, length) = last_word(rest);
        let is_on_file = |word: &&str| length.eq_ignore_ascii_case(word.as_bytes());
        if !rest.is_empty() && ["add", "open", "close", "unlink"].iter().any(is_on_file) {
            return Ok(None);
        }
        let (rest, offset) = last_word(rest);
        let (device, action) = last_word(rest);
        if !self.has_stamps && action.eq_ignore_ascii_case(b"wait") {
            self.waited = self.waited.saturating_add(unit.nanos(offset, false)?);
            return Ok(None);
        }
        Ok(Some(Row {
            time,
            device: device.trim_ascii(),
            action: ops::word(action).filter(|_| !device.is_empty()).ok_or_else(bad)?,
            offset: self.reading.address_unit.bytes("offset", offset, false)?,
            bytes: self.reading.size_unit.bytes("length", length, false)?,
        }))
    }
}
