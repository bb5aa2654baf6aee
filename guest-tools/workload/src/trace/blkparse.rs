//! blkparse's default output: `8,0 3 1 0.000123456 697 Q WS 223490 + 8 [fio]`.

use super::fields::{BLANKS, Fields, digits, shown, split};
use super::ops::{self, Action};
use super::{Format, Options, Reading, Row, Sample, SpaceUnit, TimeUnit};

/// How the lines of its summary start, in lower case.
const SUMMARY: [&str; 21] = [
    "cpu",
    "total (",
    "reads queued:",
    "read dispatches:",
    "reads requeued:",
    "reads completed:",
    "read merges:",
    "read depth:",
    "pc read",
    "io unplugs:",
    "allocation wait:",
    "dispatch wait:",
    "completion wait:",
    "throughput (",
    "events (",
    "skips:",
    "input file ",
    "trace started at ",
    "wrote ",
    "writes queued:",
    "discards queued:",
];

/// blkparse counts time from an event that need not be the earliest. It prints the times before that
/// one as 2^64 ns less the gap, with the seconds in 32 bits or in full. These are its zeroes.
const WRAPS: [u128; 2] = [1_266_874_889_709_551_616, 1 << 64];
/// No event is this many nanoseconds before the zero: an hour.
const MAX_GAP: u128 = 3600 * 1_000_000_000;

/// A time that blkparse printed, moved so that those before its zero come first.
#[inline]
pub(super) fn unwrapped(nanos: u128) -> u128 {
    let zero = WRAPS.into_iter().find(|zero| (zero - MAX_GAP..*zero).contains(&nanos));
    nanos.saturating_add(MAX_GAP) - zero.unwrap_or(0)
}

/// The events that can stand for a request, with the one that tells its arrival best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Queued,
    Issued,
    Inserted,
    Completed,
}

impl Stage {
    #[inline]
    fn of(letter: u8) -> Option<Self> {
        match letter {
            b'Q' => Some(Self::Queued),
            b'D' => Some(Self::Issued),
            b'I' => Some(Self::Inserted),
            b'C' => Some(Self::Completed),
            _ => None,
        }
    }

    /// The one that counts in a trace that starts with these.
    pub(super) fn best(seen: impl Iterator<Item = Self>) -> Self {
        seen.min().unwrap_or(Self::Queued)
    }

    pub(super) fn warnings(self) -> Vec<String> {
        let warning = match self {
            Self::Queued | Self::Issued => return Vec::new(),
            Self::Inserted => {
                "the trace has no Q or D events, and its I events lack the requests that bypassed \
                 the scheduler"
            }
            Self::Completed => {
                "the trace has only completions, so each request arrives when the traced device \
                 completed it"
            }
        };
        vec![warning.into()]
    }
}

pub(super) struct Blkparse {
    /// The one event of each request that counts.
    counted: Stage,
    reading: Reading,
}

struct Event<'a> {
    device: &'a [u8],
    time: &'a [u8],
    kind: u8,
    rest: Fields<'a>,
}

fn event(line: &[u8]) -> Option<Event<'_>> {
    let mut rest = split(line, BLANKS);
    let [device, cpu, sequence, time, pid, kind] = [(); 6].map(|()| rest.next());
    let (device, time) = (device?, time?);
    let (major, minor) = device.split_at(device.iter().position(|byte| *byte == b',')?);
    let kind = match kind? {
        [kind] | [b'U', kind @ (b'T' | b't')] => kind.to_ascii_uppercase(),
        _ => return None,
    };
    let has_numbers = [major, &minor[1..], cpu?, sequence?, pid?].map(digits);
    (has_numbers.iter().all(Option::is_some) && b"ABCDFGIMPQRSTUXZ".contains(&kind))
        .then_some(Event { device, time, kind, rest })
}

pub(super) fn is_event(line: &[u8]) -> bool {
    event(line).is_some()
}

fn is_summary(line: &[u8]) -> bool {
    let line = String::from_utf8_lossy(line.trim_ascii()).to_lowercase();
    // With -s, each program's part starts with its name and process ID.
    let id = line.strip_suffix(')').and_then(|line| line.rsplit_once(" ("));
    SUMMARY.iter().any(|start| line.starts_with(start))
        || id.is_some_and(|(_, id)| digits(id.trim_end_matches(", ...").as_bytes()).is_some())
}

impl Blkparse {
    pub(super) fn new(sample: &Sample, options: &Options) -> Self {
        let counted =
            Stage::best(sample.iter().filter_map(|(_, line)| Stage::of(event(line)?.kind)));
        let name = match counted {
            Stage::Queued => "blkparse text, Q events",
            Stage::Issued => "blkparse text, D events",
            Stage::Inserted => "blkparse text, I events",
            Stage::Completed => "blkparse text, C events",
        };
        Self { counted, reading: options.over(name, Some(TimeUnit::SECOND), SpaceUnit::SECTOR) }
    }
}

impl Format for Blkparse {
    fn reading(&self) -> Reading {
        self.reading
    }

    fn warnings(&self) -> Vec<String> {
        self.counted.warnings()
    }

    fn needs_sorting(&self) -> bool {
        true
    }

    fn parse<'a>(&mut self, line: &'a [u8]) -> Result<Option<Row<'a>>, String> {
        let bad = || {
            let form = "DEVICE CPU SEQUENCE TIME PID ACTION RWBS SECTOR + COUNT [PROGRAM]";
            format!("{} is not of blkparse's form {form}", shown(line))
        };
        let Some(Event { device, time, kind, mut rest }) = event(line) else {
            return if is_summary(line) { Ok(None) } else { Err(bad()) };
        };
        let time = self.reading.time_unit.map_or(Ok(0), |unit| unit.nanos(time, true))?;
        if Stage::of(kind) != Some(self.counted) {
            return Ok(None);
        }
        let mut action = rest.next().and_then(ops::letters).ok_or_else(bad)?;
        let (offset, bytes) = match [(); 3].map(|()| rest.next()) {
            // An event without a range can have all ones for its sector.
            [Some(_), Some(b"+"), Some(b"0")] => (0, 0),
            [Some(sector), Some(b"+"), Some(count)] => (
                self.reading.address_unit.bytes("sector", sector, false)?,
                self.reading.size_unit.bytes("size", count, false)?,
            ),
            [Some([b'[' | b'(', ..]), ..] => (0, 0),
            // A command that was passed through has a length, but no sector.
            [Some(length), Some([b'[' | b'(', ..]), _] if length.iter().all(u8::is_ascii_digit) => {
                action = Action { op: None, ..action };
                (0, 0)
            }
            _ => return Err(bad()),
        };
        Ok(Some(Row { time: unwrapped(time), device, action, offset, bytes }))
    }
}
