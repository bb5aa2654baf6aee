//! What the drives' counters say against a run's figures.

use flashrig_firmware::Profile;
use flashrig_flash::Nanos;
use serde_json::Value;

use crate::drives::{DriveOptions, Start};
use crate::stats::{counter, read_time, total};

/// A guest reads about this much of each drive by itself, looking for partitions and the like.
const PROBING_READS: f64 = 500.0;
/// Fewer commands than this are nobody's measurement of lateness or of writes.
const FEW_COMMANDS: f64 = 1000.0;

/// Why the run's figures may mislead. Fewer than `noise` reads are a guest's own probing.
pub(crate) fn all(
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

/// Ends the service of a guest with [`all`] of them.
pub(crate) fn warn(stats: &Value, profile: &Profile, options: &DriveOptions) {
    let noise = PROBING_READS * f64::from(options.drives);
    all(stats, profile, options, noise).iter().for_each(|warning| log::warn!("{warning}"));
    note_stops(stats);
}

pub(crate) fn note_stops(stats: &Value) {
    if let Some(seconds) = stats["stopped_seconds"].as_f64().filter(|&seconds| seconds > 0.0) {
        log::info!("the firmware stood still for {seconds:.1} s, which is not drive time");
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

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
