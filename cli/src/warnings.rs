//! What the drives' counters say against a run's figures.

use flashrig_firmware::Profile;
use flashrig_flash::{Bytes, Nanos, PAGE};
use serde_json::Value;

use crate::drives::{DriveOptions, Start};
use crate::stats::{self, counter, total};

/// A guest reads about this much of each drive by itself, looking for partitions and the like.
const PROBING_READS: f64 = 500.0;
/// Fewer commands than this are nobody's measurement of lateness or of writes.
const FEW_COMMANDS: f64 = 1000.0;
/// A warning is due when the start or the end of a run may change a figure by this share.
const TOLERANCE: f64 = 0.05;
/// The share of the writes that may be left in the cache, whose error adds to that one. Writing so
/// many times the cache's size stays below it.
const CACHE_TOLERANCE: f64 = TOLERANCE / 2.0;
const ENOUGH_CACHES: u64 = 50;
/// Where each die is in its round of writing and collecting matters until it has filled so many
/// blocks.
const FEWEST_BLOCKS: f64 = 5.0;

/// Where the advice to precondition holds.
const NEW_DRIVE: &str = ", on a new drive of up to 1 TiB of flash";

/// What has sent the commands.
#[derive(Clone, Copy)]
pub(crate) enum Host {
    /// It keeps so many commands in flight on each drive, and its result is their rate.
    ClosedLoop {
        depth: u16,
    },
    Trace,
    Guest,
}

/// Why the run's figures may mislead.
pub(crate) fn all(
    stats: &Value,
    profile: &Profile,
    options: &DriveOptions,
    host: Host,
) -> Vec<String> {
    let (noise, few_writes) = match host {
        Host::ClosedLoop { .. } => (0.0, 1.0),
        Host::Trace => (0.0, FEW_COMMANDS),
        Host::Guest => (PROBING_READS * f64::from(options.drives), FEW_COMMANDS),
    };
    let has_writes = total(stats, "writes") >= few_writes;
    let is_aged = matches!(options.precondition, Start::Steady);
    let has_collected = total(stats, "gc_pages_moved") + total(stats, "blocks_erased") > 0.0;
    let gc_would_show =
        profile.flash().timing.erase > Nanos::ZERO && profile.flash().gc.policy != "none";
    let of_gc = match is_aged || has_collected {
        _ if !gc_would_show || !has_writes => None,
        true => {
            few_collections(stats, profile, is_aged).or_else(|| unsteady(stats, profile, is_aged))
        }
        false => no_gc(stats),
    };
    let cached = cached(stats, profile).filter(|_| has_writes);
    let all = [unwritten(stats, noise), late(stats, noise), too_short(stats, host), cached, of_gc];
    all.into_iter().flatten().collect()
}

/// The notices of this process's drives, and those of a firmware process that has left `stats`.
pub(crate) fn notices(stats: &Value, options: &DriveOptions) -> Vec<String> {
    let of_child = stats["warnings"].as_array().into_iter().flatten().filter_map(Value::as_str);
    options.notices().into_iter().chain(of_child.map(Into::into)).collect()
}

fn unwritten(stats: &Value, noise: f64) -> Option<String> {
    let (reads, unmapped) = (total(stats, "reads"), total(stats, "unmapped_reads"));
    (reads > noise && unmapped > reads / 2.0).then(|| {
        format!(
            "{:.0}% of the reads were of unwritten pages, which take no NAND time; \
             use --precondition fill{NEW_DRIVE}",
            (100.0 * unmapped / reads).min(100.0)
        )
    })
}

/// Lateness matters if it adds a tenth to most commands, or doubles one in a hundred.
fn late(stats: &Value, noise: f64) -> Option<String> {
    // Lateness covers the whole run, whatever has become of the counters.
    let commands = counter(&stats["since_start"], "commands");
    let modelled = counter(&stats["since_start"], "latency_us") / commands;
    let [p50, p99] = ["p50", "p99"].map(|key| counter(&stats["lateness_us"], key));
    // A debugger's short stops are in the tail, and no host keeps time to less than a microsecond.
    let is_tail_late = counter(stats, "stops") == 0.0 && p99 > modelled.max(20.0);
    let is_late = p50 > (modelled / 10.0).max(2.0) || is_tail_late;
    (is_late && commands >= noise + FEW_COMMANDS && modelled >= 1.0).then(|| {
        format!(
            "completions were late by {p50:.1} us at the median and {p99:.1} us at p99, beside a \
             modelled mean latency of {modelled:.1} us; use --clock virtual, free a core for the \
             firmware, or slow a guest with --slowdown"
        )
    })
}

/// A closed loop starts and ends with an empty queue, and p99 needs a hundred commands.
fn too_short(stats: &Value, host: Host) -> Option<String> {
    let Host::ClosedLoop { depth } = host else { return None };
    let in_flight = f64::from(depth) * stats::drives(stats).len() as f64;
    let (commands, needed) =
        (total(stats, "reads") + total(stats, "writes"), (in_flight / TOLERANCE).max(100.0));
    (1.0..needed).contains(&commands).then(|| {
        format!(
            "the run is too short for its rates and percentiles to mean much: it has {commands} \
             commands, and needs {needed:.0} or more at this depth; raise --ios or --runtime"
        )
    })
}

/// Writes that have not reached the NAND have taken none of its time.
fn cached(stats: &Value, profile: &Profile) -> Option<String> {
    let (written, drained) = (total(stats, "bytes_written"), total(stats, "host_bytes_written"));
    let size = Some(profile.flash().cache.size).filter(|&size| size > 0)?;
    let merged = 1.0 - total(stats, "host_pages_written") * PAGE as f64 / drained;
    if merged > 0.5 {
        return Some(format!(
            "{:.0}% of the written bytes were overwritten in the write cache, and never reached the \
             flash; to measure that, spread the writes over more than the cache's {}, or \
             --set cache.merge=false",
            100.0 * merged,
            Bytes(size)
        ));
    }
    let left = 1.0 - drained / written;
    (left > CACHE_TOLERANCE).then(|| {
        format!(
            "{:.0}% of the written bytes were still in the write cache at the end, which flatters \
             the rate of writes; write {} or more",
            100.0 * left,
            Bytes(ENOUGH_CACHES * size * stats::drives(stats).len() as u64)
        )
    })
}

/// The bytes of a block, with all planes.
fn block_bytes(profile: &Profile) -> f64 {
    let geometry = &profile.flash().geometry;
    f64::from(geometry.planes) * f64::from(geometry.pages) * f64::from(geometry.page_size)
}

fn few_collections(stats: &Value, profile: &Profile, is_aged: bool) -> Option<String> {
    let needed = FEWEST_BLOCKS * total(stats, "dies") * block_bytes(profile);
    let written =
        total(stats, "bytes_written").max(total(stats, "host_pages_written") * PAGE as f64);
    (is_aged && written < needed).then(|| {
        format!(
            "the run is too short to show the steady state of garbage collection: it wrote {}, and \
             needs {} or more, which is {FEWEST_BLOCKS} blocks for each die",
            Bytes(written as u64),
            Bytes(needed as u64)
        )
    })
}

/// In steady state, a drive erases as much as it programs.
fn unsteady(stats: &Value, profile: &Profile, is_aged: bool) -> Option<String> {
    let programmed: f64 = stats::drives(stats).iter().map(stats::pages_programmed).sum();
    let erased = total(stats, "blocks_erased") * block_bytes(profile) / (programmed * PAGE as f64);
    (programmed > 0.0 && (erased - 1.0).abs() > TOLERANCE).then(|| {
        format!(
            "the drive was not in steady state, as it erased {:.0}% of what it programmed, so write \
             amplification is {} than in a long run; {}",
            100.0 * erased,
            if erased < 1.0 { "lower" } else { "higher" },
            if is_aged { "write for longer".into() } else { format!("start from --precondition steady{NEW_DRIVE}") }
        )
    })
}

fn no_gc(stats: &Value) -> Option<String> {
    let (reads, writes) = (total(stats, "reads"), total(stats, "writes"));
    (writes >= FEW_COMMANDS.max(reads / 100.0)).then(|| {
        format!(
            "the writes never reached garbage collection, as {:.0}% of the blocks are still free, \
             so these are a fresh drive's figures; for a used drive's, use --precondition steady{NEW_DRIVE}",
            100.0 * total(stats, "free_blocks") / total(stats, "blocks")
        )
    })
}

/// Ends the service of a guest with [`all`] of them, and adds them to `stats` after the notices.
pub(crate) fn warn(stats: &mut Value, profile: &Profile, options: &DriveOptions) {
    let warnings = all(stats, profile, options, Host::Guest);
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    note_stops(stats);
    stats["warnings"] = [notices(stats, options), warnings].concat().into();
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
            let (served, lateness) = (
                json!({"commands": reads, "latency_us": reads * modelled}),
                json!({"p50": p50, "p99": p99}),
            );
            late(&json!({"since_start": served, "lateness_us": lateness, "stops": stops}), 500.0)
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
