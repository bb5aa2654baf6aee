//! The drives' counters as JSON.

use flashrig_attach::Runner;
use flashrig_firmware::Firmware;
use flashrig_flash::{Nanos, PAGE};
use flashrig_nvme::logs::CountersLog;
use serde_json::{Value, json};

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
    let drives = drives.map(|drive| {
        let mut json = of_log(&drive.counters());
        let kept = drive.latencies().into_iter().flatten();
        for (key, latencies) in ["read_latency_us", "write_latency_us"].into_iter().zip(kept) {
            let shares = [("p50", 0.5), ("p99", 0.99), ("p999", 0.999), ("max", 1.0)];
            let figures = shares.map(|(name, share)| (name, micros(latencies.quantile(share))));
            json[key] = Value::from_iter(figures);
        }
        json
    });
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
    let served = runner.drives().iter().map(Firmware::served);
    let (commands, time) = served.fold((0, 0.0), |sum, it| (sum.0 + it.0, sum.1 + micros(it.1)));
    stats["since_start"] = json!({"commands": commands, "latency_us": time});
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
