//! A drive's insides as JSON.

use flashrig_firmware::Firmware;
use flashrig_flash::Location;
use serde_json::{Map, Value, json};

use crate::stats;

pub(super) fn map(drive: &Firmware, lba: u64) -> Result<Value, String> {
    let block_size = u64::from(drive.block_size());
    Ok(match drive.flash().locate(lba.saturating_mul(block_size)) {
        Some(Location::Nand { channel, die, block, page, erase_count }) => json!({
            "lba": lba, "place": "flash",
            "channel": channel, "die": die, "block": block, "page": page, "erase_count": erase_count,
        }),
        Some(Location::Cached) => json!({"lba": lba, "place": "cache"}),
        Some(_) => json!({"lba": lba, "place": "unmapped"}),
        None => {
            let last = drive.flash().config().capacity / block_size - 1;
            return Err(format!("there is no LBA {lba}; the last is {last}"));
        }
    })
}

pub(super) fn wear(drive: &Firmware) -> Value {
    let counts = drive.flash().erase_counts();
    let rows = counts.iter().map(|(count, blocks)| json!({"erase_count": count, "blocks": blocks}));
    json!({
        "min": counts.first().map(|least| least.0),
        "mean": drive.flash().mean_wear(),
        "max": counts.last().map(|most| most.0),
        "erase_counts": rows.collect::<Value>(),
    })
}

pub(super) fn latency(drive: &Firmware) -> Value {
    let log = drive.counters();
    let sums = stats::of_log(&log)["read_time_us"].take();
    let mean = |sum: &Value| json!(sum.as_f64().unwrap_or(0.0) / log.reads.max(1) as f64);
    let means = sums.as_object().into_iter().flatten().map(|(part, sum)| (part.clone(), mean(sum)));
    json!({"reads": log.reads, "mean_read_us": Map::from_iter(means)})
}

pub(super) fn dies(drive: &Firmware) -> Value {
    let dies = drive.flash().dies(drive.now()).map(|die| {
        json!({
            "channel": die.channel, "die": die.die, "free_blocks": die.free_blocks,
            "collecting": die.is_collecting, "gc_seconds": stats::micros(die.gc_time) / 1e6,
        })
    });
    json!({"clock_seconds": stats::micros(drive.now()) / 1e6, "dies": dies.collect::<Value>()})
}
