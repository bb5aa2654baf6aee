//! A frame's figures as text, for the screen and for a pipe.

use super::rates::{Frame, Rates};
use crate::stats::READ_PARTS;

struct Column {
    name: &'static str,
    /// On a narrow screen, the highest go first.
    rank: usize,
    value: fn(&Rates) -> f64,
}

const COLUMNS: [Column; 10] = [
    Column { name: "r/s", rank: 0, value: |rates| rates.iops[0] },
    Column { name: "w/s", rank: 1, value: |rates| rates.iops[1] },
    Column { name: "rMB/s", rank: 8, value: |rates| rates.bytes_per_second[0] / 1e6 },
    Column { name: "wMB/s", rank: 9, value: |rates| rates.bytes_per_second[1] / 1e6 },
    Column { name: "r_us", rank: 2, value: |rates| rates.mean_micros[0] },
    Column { name: "w_us", rank: 3, value: |rates| rates.mean_micros[1] },
    Column { name: "WA", rank: 5, value: |rates| rates.write_amplification },
    Column { name: "free%", rank: 6, value: |rates| 100.0 * rates.free_blocks / rates.blocks },
    Column { name: "GC%", rank: 4, value: |rates| 100.0 * rates.gc_share },
    Column { name: "irq/s", rank: 7, value: |rates| rates.interrupts_per_second },
];
const FIRST: &str = "drive";
/// With the space before it; all columns fit in 80.
const COLUMN_WIDTH: usize = 7;

/// In six characters at most.
pub(super) fn short(value: f64) -> String {
    match value {
        0.0 => "0".into(),
        ..9.995 => format!("{value:.2}"),
        ..999.95 => format!("{value:.1}"),
        ..999_999.5 => format!("{value:.0}"),
        ..=f64::MAX => format!("{:.1$}M", value / 1e6, if value < 99.9e6 { 2 } else { 0 }),
        _ => "-".into(),
    }
}

pub(super) fn percent(share: f64) -> String {
    if share.is_nan() { "-".into() } else { format!("{:.0}", 100.0 * share) }
}

/// A header, and a line for each drive.
pub(super) fn table(frame: &Frame, width: usize) -> Vec<String> {
    let room = width.saturating_sub(FIRST.len());
    let each = (room / COLUMNS.len()).clamp(COLUMN_WIDTH, 10);
    let line = |first: &str, cell: &dyn Fn(&Column) -> String| {
        let columns = COLUMNS.iter().filter(|column| column.rank < room / each);
        let cells: String = columns.map(|column| format!("{:>each$}", cell(column))).collect();
        format!("{first:<0$}{cells}", FIRST.len())
    };
    let drives = frame.drives.iter().enumerate();
    let rows =
        drives.map(|(n, rates)| line(&n.to_string(), &|column| short((column.value)(rates))));
    [line(FIRST, &|column| column.name.into())].into_iter().chain(rows).collect()
}

pub(super) fn read_parts(rates: &Rates) -> impl Iterator<Item = String> {
    READ_PARTS
        .iter()
        .zip(rates.read_parts)
        .map(|(part, time)| format!("{} {}", part.1, short(time)))
}

pub(super) fn status(frame: &Frame) -> String {
    let was_reset = frame.drives.iter().any(|rates| rates.was_reset);
    let note = if was_reset { "; the counters were reset" } else { "" };
    format!("drive time {:.3} s{note}", frame.clock_seconds)
}

pub(super) fn of_frame(frame: &Frame) -> String {
    let mut lines = vec![status(frame)];
    lines.extend(table(frame, 100));
    for (number, rates) in frame.drives.iter().enumerate() {
        let dies: Vec<_> = rates.dies.iter().map(|die| percent(die.gc_share)).collect();
        let parts: Vec<_> = read_parts(rates).collect();
        lines.push(format!("drive {number} mean read, us: {}", parts.join(", ")));
        lines.push(format!("drive {number} GC% by die: {}", dies.join(" ")));
    }
    lines.join("\n") + "\n\n"
}
