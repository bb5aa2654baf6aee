//! Tells the format from a trace's first lines.

use super::blkparse::{self, Blkparse};
use super::fields::{SEPARATORS, UNGROUP, comment, decimal, is_grouped, shown, split, width};
use super::fio::{self, Iolog};
use super::header::Header;
use super::known::by_shape;
use super::table::Table;
use super::{Fault, Format, Options, Sample};

const FORMATS: &str = "put a header such as time_us,op,offset_bytes,size_bytes above the rows, or \
                       give a trace of MQSim, DiskSim, MSR Cambridge, Alibaba, Tencent, SPC, FIU, \
                       SYSTOR, FEMU, blktrace, blkparse, blkreplay or fio";

pub(super) struct Detected {
    pub(super) format: Box<dyn Format>,
    /// Where in the sample the format's rows start.
    pub(super) start: usize,
    /// The numbers of the lines before that which are neither header nor comment.
    pub(super) titles: Vec<u64>,
}

/// A line that is mostly numbers is a row, good or bad, and never passes for a title.
fn is_mostly_numbers(line: &[u8]) -> bool {
    let words = line.split(|byte| b" \t,;|\"".contains(byte)).filter(|word| !word.is_empty());
    let is_number =
        |word: &&[u8]| decimal(word.strip_prefix(b"-").unwrap_or(word), 0, false).is_some();
    let (numbers, all) = (words.clone().filter(is_number).count(), words.count());
    numbers * 2 > all && numbers >= all.min(3)
}

/// The line's best reading as a header: the one with the most known names, and then the one that
/// is as wide as the row after it.
fn header(line: &[u8], row: Option<&[u8]>) -> (Header, bool) {
    let fits =
        |header: &Header| row.is_some_and(|row| width(row, header.separator) == header.width);
    let rank = |header: &Header| (header.lacks().is_none(), fits(header), header.known_columns());
    // A tab comes before blanks, since names can hold spaces and fields can be empty.
    let readings = SEPARATORS.into_iter().map(|separator| Header::new(line, separator));
    let best = readings.max_by_key(|header| (rank(header), header.separator != b' '));
    let best = best.expect("there are separators");
    let fits = fits(&best);
    (best, fits)
}

/// What to do about a row of no known format.
fn mend(row: &[u8]) -> &'static str {
    // A point is left out here, since three decimals are more common than thousands after one.
    let is_grouped = |field: &[u8]| is_grouped(field) && decimal(field, 0, false).is_none();
    let has_groups = |separator| split(row, separator).skip(1).any(is_grouped);
    if [b',', b';', b'\t'].into_iter().any(has_groups) { UNGROUP } else { FORMATS }
}

pub(super) fn detect(sample: &Sample, options: &Options) -> Result<Detected, Fault> {
    let mut titles = Vec::new();
    for (index, (number, line)) in sample.iter().enumerate() {
        let at_line = |why: String| Fault::new(why).at("line", *number);
        let foreign = |why: String| Fault::foreign(why).at("line", *number);
        let (from_here, after) = (&sample[index..], &sample[index + 1..]);
        let next_row = after.first().map(|(_, row)| &row[..]).filter(|row| comment(row).is_none());
        let table = |header: &Header, line: &[u8], rows: &Sample| {
            Table::new(header, line, rows, options).map(Box::new).map_err(Fault::new)
        };
        let (names, fits) = header(comment(line).unwrap_or(line), next_row);
        let is_above_row = fits && next_row.is_some_and(|row| row.iter().any(u8::is_ascii_digit));
        // Prose can name the columns too, but is seldom as wide as the rows.
        let is_prose = || {
            comment(line).is_some() || !fits && names.separator == b' ' && by_shape(after).is_some()
        };
        let is_header = names.lacks().is_none() && (is_above_row || !is_prose());

        let (format, start): (Box<dyn Format>, _) = if let Some(version) = fio::version(line) {
            (Box::new(Iolog::new(version, after, options).map_err(at_line)?), index + 1)
        } else if blkparse::is_event(line) {
            (Box::new(Blkparse::new(from_here, options)), index)
        } else if is_header {
            if let Some(role) = names.doubled {
                return Err(at_line(format!(
                    "two columns have the same name for {role:?}; rename one"
                )));
            }
            (table(&names, line, after)?, index + 1)
        } else if comment(line).is_some() {
            continue;
        } else if let Some(header) = by_shape(from_here) {
            (table(&header, b"", from_here)?, index)
        } else if is_mostly_numbers(line) || fits && line[0].is_ascii_digit() {
            // If the rows after it have a format, that format can say what is wrong with this one.
            let Some(header) = by_shape(after) else {
                return Err(foreign(format!(
                    "{} is in no known format; {}",
                    shown(line),
                    mend(line)
                )));
            };
            (table(&header, b"", from_here)?, index)
        } else if let Some(name) =
            names.lacks().filter(|_| is_above_row && names.known_columns() > 1)
        {
            return Err(foreign(format!("the header {} has no column named {name}", shown(line))));
        } else if line.trim_ascii_start().starts_with(b"<?xml") {
            return Err(foreign("it is XML, as MQSim's settings are, and no trace".into()));
        } else {
            titles.push(*number);
            continue;
        };
        return Ok(Detected { format, start, titles });
    }
    Err(match titles.first() {
        Some(first) => {
            Fault::foreign(format!("it starts no known format; {FORMATS}")).at("line", *first)
        }
        None => Fault::foreign("it is empty, or starts with nothing but blank lines and comments"),
    })
}
