//! The drives' counters as JSON, and the warnings that follow from them.

use std::fs::{self, OpenOptions};
use std::path::Path;

use anyhow::Context;
use flashrig_attach::Runner;
use flashrig_firmware::Firmware;
use flashrig_flash::{Nanos, PAGE};
use serde_json::{Value, json};

use crate::exit::wrong_input;

/// The version of the JSON that `--stats` and `--json` write. Keys may be added within a version.
pub(crate) const VERSION: u32 = 1;

pub(crate) fn micros(time: Nanos) -> f64 {
    time.0 as f64 / 1e3
}

pub(crate) fn of_drives<'a>(drives: impl Iterator<Item = &'a Firmware>) -> Value {
    let of_drive = |drive: &Firmware| {
        let stats = drive.stats();
        json!({
            "reads": stats.reads,
            "writes": stats.writes,
            "unmapped_reads": stats.flash.unmapped_reads,
            "host_pages_written": stats.flash.host_pages_written,
            "gc_pages_moved": stats.flash.gc_pages_moved,
            "blocks_erased": stats.flash.blocks_erased,
            "write_amplification": stats.flash.write_amplification(),
            "interrupts": stats.interrupts,
            "urgent_commands": stats.urgent_commands,
            "barrier_commands": stats.barrier_commands,
            "fast_failed_reads": 0,
            "host_bytes_written": stats.flash.host_bytes_written,
            "padding_pages": stats.flash.padding_pages,
            "utilisation": stats.flash.utilisation(),
        })
    };
    json!({"version": VERSION, "drives": drives.map(of_drive).collect::<Value>()})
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

/// One counter, summed over the drives.
pub(crate) fn total(stats: &Value, key: &str) -> f64 {
    let drives = stats["drives"].as_array().into_iter().flatten();
    drives.filter_map(|drive| drive[key].as_f64()).sum()
}

/// Over all the drives.
pub(crate) fn write_amplification(stats: &Value) -> f64 {
    let pages = ["host_pages_written", "gc_pages_moved", "padding_pages"];
    let programmed: f64 = pages.iter().map(|key| total(stats, key) * PAGE as f64).sum();
    let written = total(stats, "host_bytes_written");
    if written > 0.0 { programmed / written } else { 1.0 }
}

/// Says why the run's figures may mislead. Fewer than `noise` reads are a guest's own probing.
pub(crate) fn warn(stats: &Value, noise: f64) {
    let (reads, unmapped) = (total(stats, "reads"), total(stats, "unmapped_reads"));
    if reads > noise && unmapped > reads / 2.0 {
        log::warn!(
            "{:.0}% of the reads were of unwritten pages, which take no NAND time; \
             use --precondition fill",
            (100.0 * unmapped / reads).min(100.0)
        );
    }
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
