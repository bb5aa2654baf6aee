//! Holds the unit that a table's times are said to have against their values.

use std::ops::{Range, RangeInclusive};

use super::TimeUnit;
use super::fields::decimal;
use super::known::{Kind, Known};

const YEAR: f64 = 365.2425 * 86_400.0;
/// Requests in a second. A wrong unit is mostly off by 1000 or more, which takes a trace out of this.
const RATES: RangeInclusive<f64> = 0.1..=5e6;
/// The years in which a time may lie if the format has dates in this unit.
const POSSIBLE_YEARS: Range<f64> = 1990.0..2100.0;
/// The years in which a time must lie to suggest another unit than the format's own.
const LIKELY_YEARS: Range<f64> = 2005.0..2037.0;
/// A clock that counts from the start of a trace or a machine shows no more seconds than this.
const MAX_UPTIME: f64 = 2.0 * YEAR;
/// More requests than this at one time make a queue that the traced device did not have.
const BURST: usize = 32;

/// What the times at the start of a table look like.
pub(super) struct Times {
    /// The median, as it is written.
    typical: f64,
    /// From the least to the greatest, as they are written.
    span: f64,
    count: usize,
    /// The most rows that have the same time.
    largest_tie: usize,
    /// The fewest and the most digits after a decimal point.
    decimals: (usize, usize),
    has_fraction: bool,
}

/// The unit that was chosen, and a warning if the choice may mislead.
type Choice = (TimeUnit, Option<String>);

impl Times {
    pub(super) fn new<'a>(fields: impl Iterator<Item = &'a [u8]>) -> Self {
        const SCALE: u128 = 1_000_000_000;
        let (mut values, mut decimals, mut has_fraction) = (Vec::new(), (usize::MAX, 0), false);
        for field in fields {
            let Some((value, is_exact)) = decimal(field, 9, true) else { continue };
            let is_whole = is_exact && value.is_multiple_of(SCALE);
            let digits = match field.iter().rev().position(|byte| b".,".contains(byte)) {
                // A spreadsheet shows large whole numbers as 9.38E+08.
                _ if field.iter().any(|byte| b"eE".contains(byte)) => usize::from(!is_whole),
                digits => digits.map_or(0, |digits| digits.max(1)),
            };
            decimals = (decimals.0.min(digits), decimals.1.max(digits));
            has_fraction |= !is_whole;
            values.push(value);
        }
        values.sort_unstable();
        let written = |value: u128| value as f64 / SCALE as f64;
        Self {
            typical: values.get(values.len() / 2).copied().map_or(0.0, written),
            span: values.last().map_or(0.0, |last| written(last - values[0])),
            count: values.len(),
            largest_tie: values.chunk_by(PartialEq::eq).map(<[_]>::len).max().unwrap_or(0),
            decimals,
            has_fraction,
        }
    }

    /// The year that they lie in as dates: Windows counts 100 ns from 1601, and the rest from 1970.
    fn year(&self, unit: TimeUnit) -> f64 {
        let first = if unit == TimeUnit::FILETIME { 1601.0 } else { 1970.0 };
        first + self.typical * unit.seconds() / YEAR
    }

    /// The unit in which they are likely dates. At most one is.
    fn date_unit(&self) -> Option<TimeUnit> {
        [TimeUnit::SECOND, TimeUnit::MILLI, TimeUnit::MICRO, TimeUnit::FILETIME, TimeUnit::NANO]
            .into_iter()
            .find(|unit| LIKELY_YEARS.contains(&self.year(*unit)))
    }

    fn has_sane_rate(&self, unit: TimeUnit) -> bool {
        self.span == 0.0
            || RATES.contains(&((self.count - 1) as f64 / (self.span * unit.seconds())))
    }

    fn is_uptime(&self, unit: TimeUnit) -> bool {
        self.typical * unit.seconds() <= MAX_UPTIME
    }

    /// `usual`, unless the times make sense only as dates in another unit.
    fn against_dates(&self, usual: TimeUnit) -> Result<Choice, String> {
        let Some(other) = self.date_unit().filter(|unit| *unit != usual) else {
            return Ok((usual, None));
        };
        let (year, is_uptime) = (self.year(other).floor(), self.is_uptime(usual));
        // Windows' ticks are whole numbers.
        let is_possible = is_uptime && !(self.has_fraction && usual == TimeUnit::FILETIME);
        if is_possible && !self.has_sane_rate(other) {
            Ok((usual, None))
        } else if is_possible && self.has_sane_rate(usual) {
            Err(format!("its times may be in {usual}, or be dates of {year} in {other}"))
        } else {
            let warning = format!(
                "the format has times in {usual}, but these make sense only as dates of {year} in \
                 {other}, and were read so; --time-unit sets another unit"
            );
            Ok((other, Some(warning)))
        }
    }

    /// MQSim has whole nanoseconds, and DiskSim milliseconds with decimals. Nine decimals would be
    /// picoseconds there, and are the seconds that blkparse prints.
    fn of_five_columns(&self) -> Result<Choice, String> {
        let [as_s, as_ms, as_ns] = [TimeUnit::SECOND, TimeUnit::MILLI, TimeUnit::NANO]
            .map(|unit| self.has_sane_rate(unit));
        self.against_dates(match self.decimals {
            (_, 0) => TimeUnit::NANO,
            (9, 9) if as_s || !as_ms => TimeUnit::SECOND,
            (_, 7..=9) if as_s && !as_ms => TimeUnit::SECOND,
            (9, 9) | (_, 7..=9) if as_s || self.decimals.0 == 9 => {
                return Err("its times may be in s or in ms".into());
            }
            _ if !self.has_fraction && !as_ms && as_ns => {
                return Err("its times may be in ms or in ns".into());
            }
            _ => TimeUnit::MILLI,
        })
    }

    fn of_dated_format(&self, known: &Known) -> Result<Choice, String> {
        let usual = known.time;
        if POSSIBLE_YEARS.contains(&self.year(usual)) {
            return Ok((usual, None));
        }
        let doubt = format!("its times are no dates in {usual}, as the format's are");
        match self.against_dates(usual)? {
            (unit, warning) if unit != usual => Ok((unit, warning)),
            // Windows' ticks from the trace's start are a form that MSR's traces are passed on in.
            _ if known.kind == Kind::Msr && !self.has_fraction => {
                let warning = "the times do not count from 1601, as MSR's do, and were taken to be \
                               in 100ns all the same; --time-unit sets another unit";
                Ok((usual, Some(warning.into())))
            }
            _ => Err(doubt),
        }
    }

    /// Chooses from the unit that the column's name states and the format's own. An error says
    /// why the user must choose, and is empty if nothing suggests any unit.
    pub(super) fn unit(
        &self,
        stated: Option<TimeUnit>,
        known: Option<&Known>,
    ) -> Result<Choice, String> {
        let is_fine = |unit: &TimeUnit| [TimeUnit::FILETIME, TimeUnit::NANO].contains(unit);
        match (stated, known) {
            (Some(unit), _) => match self.date_unit() {
                Some(other) if other != unit && self.year(unit) > POSSIBLE_YEARS.end => {
                    Err(format!(
                        "its times are named as {unit}, but look like dates of {} in {other}",
                        self.year(other).floor()
                    ))
                }
                _ => Ok((unit, None)),
            },
            (None, Some(known)) if self.count == 0 => Ok((known.time, None)),
            (None, Some(known)) => match known.kind {
                Kind::FiveColumns => self.of_five_columns(),
                _ if known.has_dates => self.of_dated_format(known),
                // FIU's clocks ran for weeks, which in nanoseconds looks like a date in microseconds.
                Kind::Fiu if self.decimals.1 == 0 && self.has_sane_rate(known.time) => {
                    Ok((known.time, None))
                }
                _ if self.span > 0.0
                    && (known.time == TimeUnit::SECOND) == (self.decimals.1 == 0) =>
                {
                    let has = if self.decimals.1 == 0 { "no decimals" } else { "decimals" };
                    Err(format!("its times have {has}, unlike the format's {}", known.time))
                }
                _ => self.against_dates(known.time),
            },
            // Numbers that large are nothing but dates.
            (None, None) => Ok((self.date_unit().filter(is_fine).ok_or("")?, None)),
        }
    }

    /// A warning if the times are too coarse for the latencies to mean much.
    pub(super) fn coarseness(&self, unit: TimeUnit) -> Option<String> {
        let is_coarse = !self.has_fraction && unit.seconds() >= 1e-3 && self.largest_tie > BURST;
        is_coarse.then(|| {
            format!(
                "the times are whole {unit}, so {} or more requests arrive at once, and their \
                 latencies are mostly the wait for each other; --iodepth ignores the times",
                self.largest_tie
            )
        })
    }
}
