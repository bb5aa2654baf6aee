//! Tells the format from a trace's first lines.

use super::blkparse::{self, Blkparse};
use super::fields::{comment, decimal, shown, width};
use super::fio::{self, Iolog};
use super::header::Header;
use super::table::{SEPARATORS, Table, implied_header};
use super::{Format, Options, Sample};

const FORMATS: &str = "give five-column DiskSim or MQSim text, MSR Cambridge CSV, CSV with a header \
                       such as time_us,op,offset_bytes,size_bytes, blkparse text or a fio iolog";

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

/// An error has the number of the line at fault, if one is.
pub(super) fn detect(
    sample: &Sample,
    options: &Options,
) -> Result<Detected, (Option<u64>, String)> {
    let mut titles = Vec::new();
    for (index, (number, line)) in sample.iter().enumerate() {
        let at_line = |message| (Some(*number), message);
        let (from_here, after) = (&sample[index..], &sample[index + 1..]);
        let next_row = after.first().map(|(_, row)| &row[..]).filter(|row| comment(row).is_none());
        let table = |header: &Header, line: &[u8], rows: &Sample| {
            let table = Table::new(header, line, rows, options).map_err(|ask| (None, ask))?;
            Ok(Box::new(table))
        };
        let (names, fits) = header(comment(line).unwrap_or(line), next_row);
        let is_above_row = fits && next_row.is_some_and(|row| row.iter().any(u8::is_ascii_digit));
        // Prose can name the columns too, but is seldom as wide as the rows.
        let is_prose = comment(line).is_some()
            || !fits
                && next_row.is_some_and(|row| implied_header(row).is_some())
                && names.separator == b' ';
        let is_header = names.lacks().is_none() && (is_above_row || !is_prose);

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
        } else if let Some(header) = implied_header(line) {
            (table(&header, b"", from_here)?, index)
        } else if is_mostly_numbers(line) || fits && line[0].is_ascii_digit() {
            return Err(at_line(format!("{} is in no known format; {FORMATS}", shown(line))));
        } else if let Some(name) =
            names.lacks().filter(|_| is_above_row && names.known_columns() > 1)
        {
            return Err(at_line(format!("the header {} has no column named {name}", shown(line))));
        } else {
            titles.push(*number);
            continue;
        };
        return Ok(Detected { format, start, titles });
    }
    Err(match titles.first() {
        Some(first) => (Some(*first), format!("it starts no known format; {FORMATS}")),
        None => (None, "it is empty, or starts with nothing but blank lines and comments".into()),
    })
}
