//! The drives' counters as JSON, and the warnings that follow from them.

use std::fs::{self, OpenOptions};
use std::path::Path;

use anyhow::Context;
use flashrig_attach::Runner;
use flashrig_firmware::{Firmware, Profile};
use flashrig_flash::{Nanos, PAGE};
use flashrig_nvme::logs::CountersLog;
use serde_json::{Value, json};

use crate::drives::{DriveOptions, Start};
use crate::exit::wrong_input;

/// The version of the JSON that `--stats` and `--json` write. Keys may be added within a version.
pub(crate) const VERSION: u32 = 1;

/// The keys of `read_time_us` that add up to its total, and their names for people.
pub(crate) const READ_PARTS: [(&str, &str); 5] = [
    ("firmware", "firmware"),
    ("queueing", "queueing"),
    ("gc_wait", "GC wait"),
    ("media", "media"),
    ("transfer", "transfer"),
];

/// A guest reads about this much of each drive by itself, looking for partitions and the like.
const PROBING_READS: f64 = 500.0;
/// Fewer commands than this are nobody's measurement of lateness or of writes.
const FEW_COMMANDS: f64 = 1000.0;

pub(crate) fn micros(time: Nanos) -> f64 {
    time.0 as f64 / 1e3
}

/// One drive's counters, from its firmware or its vendor log page.
pub(crate) fn of_log(log: &CountersLog) -> Value {
    let (micros, seconds) = (|ns: u64| ns as f64 / 1e3, |ns: u64| ns as f64 / 1e9);
    let known =
        log.read_firmware_ns + log.read_gc_wait_ns + log.read_media_ns + log.read_transfer_ns;
    let programmed = log.host_pages_written + log.gc_pages_moved + log.padding_pages;
    json!({
        "reads": log.reads,
        "writes": log.writes,
        "unmapped_reads": log.unmapped_reads,
        "host_pages_written": log.host_pages_written,
        "gc_pages_moved": log.gc_pages_moved,
        "blocks_erased": log.blocks_erased,
        "write_amplification": amplification(programmed as f64, log.host_bytes_written as f64),
        "interrupts": log.interrupts,
        "urgent_commands": log.urgent_commands,
        "barrier_commands": log.barrier_commands,
        "fast_failed_reads": log.fast_failed_reads,
        "broken_contracts": log.broken_contracts,
        "host_bytes_written": log.host_bytes_written,
        "padding_pages": log.padding_pages,
        "utilisation": log.valid_pages as f64 / log.used_pages.max(1) as f64,
        "bytes_read": log.bytes_read,
        "bytes_written": log.bytes_written,
        "blocks_levelled": log.blocks_levelled,
        "suspensions": log.suspensions,
        "faults_injected": log.faults_injected,
        "free_blocks": log.free_blocks,
        "blocks": log.blocks,
        "dies": log.dies,
        "gc_seconds": seconds(log.gc_ns),
        "read_time_us": {
            "total": micros(log.read_ns),
            "firmware": micros(log.read_firmware_ns),
            "queueing": micros(log.read_ns.saturating_sub(known)),
            "gc_wait": micros(log.read_gc_wait_ns),
            "media": micros(log.read_media_ns),
            "transfer": micros(log.read_transfer_ns),
        },
        "write_time_us": micros(log.write_ns),
        "clock_seconds": seconds(log.drive_ns),
    })
}

pub(crate) fn amplification(pages_programmed: f64, bytes_written: f64) -> f64 {
    if bytes_written > 0.0 { pages_programmed * PAGE as f64 / bytes_written } else { 1.0 }
}

pub(crate) fn of_drives<'a>(drives: impl Iterator<Item = &'a Firmware>) -> Value {
    let drives = drives.map(|drive| of_log(&drive.counters()));
    json!({"version": VERSION, "drives": drives.collect::<Value>()})
}

pub(crate) fn of_runner(runner: &mut Runner) -> Value {
    let mut stats = of_drives(runner.drives().iter());
    let timeliness = runner.timeliness();
    stats["lateness_us"] = json!({
        "p50": micros(timeliness.median),
        "p99": micros(timeliness.p99),
        "max": micros(timeliness.worst),
    });
    stats["early_completions"] = timeliness.early.into();
    stats["stops"] = timeliness.stops.into();
    stats["stopped_seconds"] = timeliness.stopped.as_secs_f64().into();
    stats
}

pub(crate) fn drives(stats: &Value) -> &[Value] {
    stats["drives"].as_array().map_or(&[], Vec::as_slice)
}

pub(crate) fn counter(drive: &Value, key: &str) -> f64 {
    drive[key].as_f64().unwrap_or(0.0)
}

/// One counter, summed over the drives.
pub(crate) fn total(stats: &Value, key: &str) -> f64 {
    drives(stats).iter().map(|drive| counter(drive, key)).sum()
}

/// One part of the reads' time, summed over the drives.
pub(crate) fn read_time(stats: &Value, part: &str) -> f64 {
    drives(stats).iter().map(|drive| counter(&drive["read_time_us"], part)).sum()
}

pub(crate) fn pages_programmed(drive: &Value) -> f64 {
    let pages = ["host_pages_written", "gc_pages_moved", "padding_pages"];
    pages.iter().map(|key| counter(drive, key)).sum()
}

/// Over all the drives.
pub(crate) fn write_amplification(stats: &Value) -> f64 {
    let pages = drives(stats).iter().map(pages_programmed).sum();
    amplification(pages, total(stats, "host_bytes_written"))
}

/// Why the run's figures may mislead. Fewer than `noise` reads are a guest's own probing.
pub(crate) fn warnings(
    stats: &Value,
    profile: &Profile,
    options: &DriveOptions,
    noise: f64,
) -> Vec<String> {
    let is_aged = matches!(options.precondition, Start::Steady);
    let gc_would_show = !is_aged && profile.flash().timing.erase > Nanos::ZERO;
    let no_gc = no_gc(stats).filter(|_| gc_would_show);
    [unwritten(stats, noise), late(stats, noise), no_gc].into_iter().flatten().collect()
}

fn unwritten(stats: &Value, noise: f64) -> Option<String> {
    let (reads, unmapped) = (total(stats, "reads"), total(stats, "unmapped_reads"));
    (reads > noise && unmapped > reads / 2.0).then(|| {
        format!(
            "{:.0}% of the reads were of unwritten pages, which take no NAND time; \
             use --precondition fill",
            (100.0 * unmapped / reads).min(100.0)
        )
    })
}

/// Lateness matters if it adds a tenth to most commands, or doubles one in a hundred.
fn late(stats: &Value, noise: f64) -> Option<String> {
    let commands = total(stats, "reads") + total(stats, "writes");
    let modelled = (read_time(stats, "total") + total(stats, "write_time_us")) / commands;
    let [p50, p99] = ["p50", "p99"].map(|key| counter(&stats["lateness_us"], key));
    // A debugger's short stops are in the tail, and no host keeps time to less than a microsecond.
    let is_tail_late = counter(stats, "stops") == 0.0 && p99 > modelled.max(20.0);
    let is_late = p50 > (modelled / 10.0).max(2.0) || is_tail_late;
    (is_late && commands >= noise + FEW_COMMANDS && modelled >= 1.0).then(|| {
        format!(
            "completions were late by {p50:.1} us at the median and {p99:.1} us at p99, beside a \
             modelled mean latency of {modelled:.1} us; free a core for the firmware, slow a guest \
             with --slowdown, or use bench or replay with --clock virtual"
        )
    })
}

fn no_gc(stats: &Value) -> Option<String> {
    let (reads, writes) = (total(stats, "reads"), total(stats, "writes"));
    let has_collected = total(stats, "gc_pages_moved") + total(stats, "blocks_erased") > 0.0;
    (writes >= FEW_COMMANDS.max(reads / 100.0) && !has_collected).then(|| {
        format!(
            "the writes never reached garbage collection, as {:.0}% of the blocks are still free, \
             so these are a fresh drive's figures; for a used drive's, use --precondition steady",
            100.0 * total(stats, "free_blocks") / total(stats, "blocks")
        )
    })
}

/// Ends the service of a guest with its [`warnings`].
pub(crate) fn warn(stats: &Value, profile: &Profile, options: &DriveOptions) {
    let noise = PROBING_READS * f64::from(options.drives);
    warnings(stats, profile, options, noise).iter().for_each(|warning| log::warn!("{warning}"));
    note_stops(stats);
}

pub(crate) fn note_stops(stats: &Value) {
    if let Some(seconds) = stats["stopped_seconds"].as_f64().filter(|&seconds| seconds > 0.0) {
        log::info!("the firmware stood still for {seconds:.1} s, which is not drive time");
    }
}

/// Fails now rather than after the run, and leaves the file's content alone.
pub(crate) fn check_writable(path: &Path) -> anyhow::Result<()> {
    let existed = fs::symlink_metadata(path).is_ok();
    let opened = OpenOptions::new().append(true).create(true).open(path);
    opened.map_err(|error| wrong_input(format!("cannot write {}: {error}", path.display())))?;
    if !existed {
        fs::remove_file(path)?;
    }
    Ok(())
}

pub(crate) fn save(stats: &Value, path: &Path) -> anyhow::Result<()> {
    fs::write(path, format!("{stats:#}\n"))
        .with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lateness_is_judged_beside_the_modelled_latency() {
        let warns = |reads: f64, modelled: f64, (p50, p99): (f64, f64), stops: u32| {
            let drive = json!({"reads": reads, "read_time_us": {"total": reads * modelled}});
            let lateness = json!({"p50": p50, "p99": p99});
            late(&json!({"drives": [drive], "lateness_us": lateness, "stops": stops}), 500.0)
                .is_some_and(|warning| warning.contains("--slowdown"))
        };
        assert!(warns(1e4, 57.0, (8.0, 9.0), 0) && warns(1e4, 57.0, (0.2, 900.0), 0));
        assert!(warns(1e4, 57.0, (8.0, 900.0), 1));
        assert!(!warns(1e4, 57.0, (0.2, 30.0), 0), "on time");
        assert!(!warns(1e4, 2000.0, (8.0, 900.0), 0), "small beside the model");
        assert!(!warns(400.0, 57.0, (80.0, 900.0), 0), "a guest's probing");
        assert!(!warns(1e4, 57.0, (0.2, 9e4), 3), "breakpoints");
        assert!(!warns(1e4, 0.1, (3.0, 50.0), 0), "a profile without delays");
    }
}
