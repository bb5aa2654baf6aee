//! What the numbers in a trace count.

use std::fmt;
use std::str::FromStr;

use super::Op;
use super::fields::{decimal, not_a_number, whole};

/// The unit of a trace's times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeUnit {
    /// Nanoseconds, as a power of ten.
    exponent: i32,
}

/// The first name of each is the one shown.
const TIME_UNITS: [(i32, &[&str]); 6] = [
    (9, &["s", "sec", "secs", "second", "seconds"]),
    (6, &["ms", "msec", "msecs", "millis", "millisecond", "milliseconds"]),
    (3, &["us", "µs", "μs", "usec", "usecs", "micros", "microsecond", "microseconds"]),
    (2, &["100ns", "filetime"]),
    (0, &["ns", "nsec", "nsecs", "nanos", "nanosecond", "nanoseconds"]),
    (-3, &["ps", "picoseconds"]),
];

impl TimeUnit {
    pub(super) const SECOND: Self = Self { exponent: 9 };
    pub(super) const MILLI: Self = Self { exponent: 6 };
    pub(super) const MICRO: Self = Self { exponent: 3 };
    pub(super) const FILETIME: Self = Self { exponent: 2 };
    pub(super) const NANO: Self = Self { exponent: 0 };

    pub(super) fn seconds(self) -> f64 {
        10f64.powi(self.exponent - 9)
    }

    #[inline]
    pub(super) fn nanos(self, text: &[u8], has_comma: bool) -> Result<u128, String> {
        let time = decimal(text, self.exponent, has_comma);
        time.map(|(nanos, _)| nanos).ok_or_else(|| not_a_number("time", text))
    }
}

impl FromStr for TimeUnit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let unit = TIME_UNITS.iter().find(|(_, names)| names.contains(&&*text.to_lowercase()));
        unit.map(|&(exponent, _)| Self { exponent }).ok_or("give s, ms, us, 100ns, ns or ps")
    }
}

impl fmt::Display for TimeUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = TIME_UNITS.iter().find(|(exponent, _)| *exponent == self.exponent);
        f.write_str(unit.expect("every unit is in the table").1[0])
    }
}

/// The unit of a trace's addresses or sizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpaceUnit {
    bytes: u64,
}

impl SpaceUnit {
    pub(super) const BYTE: Self = Self { bytes: 1 };
    pub(super) const SECTOR: Self = Self { bytes: 512 };

    pub(super) fn size(self) -> u64 {
        self.bytes
    }

    #[inline]
    pub(super) fn bytes(self, what: &str, text: &[u8], has_comma: bool) -> Result<u64, String> {
        let bytes = whole(text, has_comma).and_then(|count| count.checked_mul(self.bytes));
        bytes.ok_or_else(|| not_a_number(what, text))
    }
}

impl FromStr for SpaceUnit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.to_lowercase() {
            "byte" | "bytes" | "b" => Ok(Self::BYTE),
            "sector" | "sectors" | "512b" => Ok(Self::SECTOR),
            "kib" | "kb" | "kbytes" => Ok(Self { bytes: 1024 }),
            "4k" | "4kib" | "4kb" => Ok(Self { bytes: 4096 }),
            _ => Err("give byte, sector, KiB or 4KiB"),
        }
    }
}

impl fmt::Display for SpaceUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.bytes {
            1 => "byte",
            512 => "sector",
            1024 => "KiB",
            _ => "4KiB",
        })
    }
}

/// What the user says about a trace. It overrides what the trace says.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The unit of times.
    pub time_unit: Option<TimeUnit>,
    /// The unit of addresses.
    pub address_unit: Option<SpaceUnit>,
    /// The unit of sizes.
    pub size_unit: Option<SpaceUnit>,
    /// Whether an operation `1` reads and `0` writes, or the reverse.
    pub one_is_read: Option<bool>,
    /// The times will not be used, so their unit need not be known.
    pub ignores_times: bool,
}

/// How a trace is read.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Reading {
    /// The format's name.
    pub format: &'static str,
    /// None if the trace has no times, or they are not used.
    pub time_unit: Option<TimeUnit>,
    /// The unit of addresses.
    pub address_unit: SpaceUnit,
    /// The unit of sizes.
    pub size_unit: SpaceUnit,
    /// What `1` means, where operations are `0` and `1`.
    pub one: Option<Op>,
    /// What the format's records are called: `line`, or `event` in a binary trace.
    pub record: &'static str,
}

impl Options {
    /// For a format that fixes its units. `space` is that of both addresses and sizes.
    pub(super) fn over(
        &self,
        format: &'static str,
        time: Option<TimeUnit>,
        space: SpaceUnit,
    ) -> Reading {
        Reading {
            format,
            time_unit: time.map(|unit| self.time_unit.unwrap_or(unit)),
            address_unit: self.address_unit.unwrap_or(space),
            size_unit: self.size_unit.unwrap_or(space),
            one: None,
            record: "line",
        }
    }
}

impl fmt::Display for Reading {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; ", self.format)?;
        if let Some(unit) = self.time_unit {
            write!(f, "time unit {unit}, ")?;
        }
        write!(f, "address unit {}, size unit {}", self.address_unit, self.size_unit)?;
        match self.one {
            Some(Op::Read) => f.write_str(", 1 is a read"),
            Some(_) => f.write_str(", 1 is a write"),
            None => Ok(()),
        }
    }
}
