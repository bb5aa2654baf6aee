//! The few lines with which `run` ends: what each drive did, as the drive saw it.

use serde_json::Value;

use crate::stats::{self, counter};

pub(super) fn tell(stats: &Value) {
    for (number, drive) in stats::drives(stats).iter().enumerate() {
        of_drive(drive).iter().for_each(|line| log::info!("drive {number}: {line}"));
    }
}

fn of_drive(drive: &Value) -> Vec<String> {
    let read_time = counter(&drive["read_time_us"], "total");
    let kinds = [("read", read_time), ("write", counter(drive, "write_time_us"))];
    let latencies = kinds.into_iter().filter_map(|(kind, time)| {
        let count = Some(counter(drive, &format!("{kind}s"))).filter(|&count| count > 0.0)?;
        let [p99, p999] =
            ["p99", "p999"].map(|key| counter(&drive[format!("{kind}_latency_us")], key));
        Some(format!(
            "{count} {kind}{}; inside the drive, mean {}, p99 {}, p99.9 {}",
            if count == 1.0 { "" } else { "s" },
            duration(time / count),
            duration(p99),
            duration(p999)
        ))
    });
    let mut lines = Vec::from_iter(latencies);
    let gc = counter(drive, "gc_seconds") / counter(drive, "dies");
    let amplification = counter(drive, "write_amplification");
    if gc > 0.0 {
        let waited = 100.0 * counter(&drive["read_time_us"], "gc_wait") / read_time.max(1.0);
        lines.push(format!(
            "write amplification {amplification:.2}; each die spent {} in GC, and reads waited \
             for it {waited:.0}% of their time",
            duration(gc * 1e6)
        ));
    } else if counter(drive, "host_bytes_written") > 0.0 {
        lines.push(format!("write amplification {amplification:.2}; no time in GC"));
    }
    if lines.is_empty() {
        lines.push("no reads or writes".into());
    }
    lines
}

fn duration(micros: f64) -> String {
    match micros {
        ..1e3 => format!("{micros:.1} us"),
        ..1e6 => format!("{:.1} ms", micros / 1e3),
        _ => format!("{:.1} s", micros / 1e6),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_drive_tells_of_what_it_did_and_of_nothing_else() {
        assert_eq!(of_drive(&json!({"dies": 16})), ["no reads or writes"]);
        let drive = json!({
            "reads": 1000, "read_time_us": {"total": 2e6, "gc_wait": 1.9e6},
            "read_latency_us": {"p99": 45_200.0, "p999": 1.26e6},
            "writes": 1, "write_time_us": 2.28, "write_latency_us": {"p99": 2.28, "p999": 2.28},
            "write_amplification": 2.749, "gc_seconds": 8.0, "dies": 16,
        });
        let expected = [
            "1000 reads; inside the drive, mean 2.0 ms, p99 45.2 ms, p99.9 1.3 s",
            "1 write; inside the drive, mean 2.3 us, p99 2.3 us, p99.9 2.3 us",
            "write amplification 2.75; each die spent 500.0 ms in GC, and reads waited for it 95% \
             of their time",
        ];
        assert_eq!(of_drive(&drive), expected);
    }
}
