//! From two readings of the counters to what happened between them, by the drive's own clock.

use std::path::Path;

use serde_json::Value;

use crate::control::{Action, client};
use crate::stats::{self, READ_PARTS, counter};

/// These only grow, unless they are reset or the firmware is started again.
const GROWING: [&str; 6] =
    ["clock_seconds", "reads", "writes", "interrupts", "host_pages_written", "gc_pages_moved"];

pub(super) struct Reading {
    stats: Value,
    dies: Value,
}

impl Reading {
    pub(super) fn take(socket: &Path) -> anyhow::Result<Self> {
        let ask = |action| client::ask(socket, None, action);
        Ok(Self { stats: ask(Action::Stats)?, dies: ask(Action::Dies)? })
    }
}

pub(super) struct Frame {
    pub(super) clock_seconds: f64,
    pub(super) drives: Vec<Rates>,
}

/// A figure that the interval does not give is NaN. Pairs are reads and writes.
pub(super) struct Rates {
    pub(super) was_reset: bool,
    pub(super) iops: [f64; 2],
    pub(super) bytes_per_second: [f64; 2],
    pub(super) mean_micros: [f64; 2],
    /// The mean read's microseconds in each of [`READ_PARTS`].
    pub(super) read_parts: [f64; 5],
    pub(super) write_amplification: f64,
    pub(super) interrupts_per_second: f64,
    pub(super) free_blocks: f64,
    pub(super) blocks: f64,
    pub(super) gc_share: f64,
    pub(super) dies: Vec<Die>,
}

pub(super) struct Die {
    /// Its channel, and its number on that.
    pub(super) name: String,
    pub(super) gc_share: f64,
    pub(super) free_blocks: f64,
}

impl Frame {
    pub(super) fn between(before: &Reading, now: &Reading) -> Self {
        let rates = |number| {
            let dies = dies(&before.dies["drives"][number], &now.dies["drives"][number]);
            Rates::between(&before.stats["drives"][number], &now.stats["drives"][number], dies)
        };
        Self {
            clock_seconds: counter(&now.stats["drives"][0], "clock_seconds"),
            drives: (0..stats::drives(&now.stats).len()).map(rates).collect(),
        }
    }
}

fn ratio(amount: f64, per: f64) -> f64 {
    if per > 0.0 { amount / per } else { f64::NAN }
}

impl Rates {
    fn between(before: &Value, now: &Value, dies: Vec<Die>) -> Self {
        // When in the interval that happened is not known, so neither is any rate.
        let was_reset = GROWING.iter().any(|key| counter(now, key) < counter(before, key));
        let change =
            |of: &dyn Fn(&Value) -> f64| if was_reset { f64::NAN } else { of(now) - of(before) };
        let gain = |key| change(&|drive| counter(drive, key));
        let per_second = |key| ratio(gain(key), gain("clock_seconds"));
        let per_read = |part| ratio(change(&|d| counter(&d["read_time_us"], part)), gain("reads"));
        Self {
            was_reset,
            iops: ["reads", "writes"].map(per_second),
            bytes_per_second: ["bytes_read", "bytes_written"].map(per_second),
            mean_micros: [per_read("total"), ratio(gain("write_time_us"), gain("writes"))],
            read_parts: READ_PARTS.map(|part| per_read(part.0)),
            write_amplification: match gain("host_bytes_written") {
                bytes if bytes > 0.0 => {
                    stats::amplification(change(&stats::pages_programmed), bytes)
                }
                _ => f64::NAN,
            },
            interrupts_per_second: per_second("interrupts"),
            free_blocks: counter(now, "free_blocks"),
            blocks: counter(now, "blocks"),
            gc_share: dies.iter().map(|die| die.gc_share).sum::<f64>() / dies.len() as f64,
            dies,
        }
    }
}

fn dies(before: &Value, now: &Value) -> Vec<Die> {
    let seconds = counter(now, "clock_seconds") - counter(before, "clock_seconds");
    let die = |(number, die): (usize, &Value)| {
        let in_gc = counter(die, "gc_seconds") - counter(&before["dies"][number], "gc_seconds");
        Die {
            name: format!("{}.{}", counter(die, "channel"), counter(die, "die")),
            gc_share: ratio(in_gc, seconds).clamp(0.0, 1.0),
            free_blocks: counter(die, "free_blocks"),
        }
    };
    now["dies"].as_array().into_iter().flatten().enumerate().map(die).collect()
}

#[cfg(test)]
pub(super) mod tests {
    use serde_json::json;

    use super::*;

    /// Drives that have served a steady load for so many seconds of their own.
    pub(crate) fn reading(clock: f64, seconds: f64, drives: usize, dies: usize) -> Reading {
        let drive = json!({
            "clock_seconds": clock, "reads": 1000.0 * seconds, "bytes_read": 4e6 * seconds,
            "read_time_us": {"total": 8e4 * seconds, "gc_wait": 3e4 * seconds},
            "host_bytes_written": 4096.0 * seconds, "host_pages_written": seconds,
            "gc_pages_moved": 2.0 * seconds, "free_blocks": 5, "blocks": 100,
        });
        let die = json!({"channel": 1, "die": 2, "gc_seconds": clock / 4.0});
        let dies = json!({"clock_seconds": clock, "dies": vec![die; dies]});
        let all = |drive| json!({"drives": vec![drive; drives]});
        Reading { stats: all(drive), dies: all(dies) }
    }

    #[test]
    fn rates_are_of_the_interval_by_the_drives_clock() {
        let frame = Frame::between(&reading(8.0, 8.0, 1, 2), &reading(8.5, 8.5, 1, 2));
        let rates = &frame.drives[0];
        assert_eq!((rates.iops, rates.bytes_per_second), ([1000.0, 0.0], [4e6, 0.0]));
        assert_eq!((rates.mean_micros[0], rates.read_parts[2]), (80.0, 30.0));
        assert_eq!((rates.write_amplification, rates.gc_share), (3.0, 0.25));
        assert!(rates.mean_micros[1].is_nan() && !rates.was_reset);
    }

    #[test]
    fn a_reset_gives_no_rate_rather_than_a_wrong_one() {
        let frame = Frame::between(&reading(8.0, 8.0, 1, 2), &reading(9.0, 0.3, 1, 2));
        assert!(frame.drives[0].was_reset && frame.drives[0].iops[0].is_nan());
    }
}
