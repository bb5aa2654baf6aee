//! The result of a load, as JSON and as text.

use std::time::Duration;

use flashrig_workload::{Latencies, Report};
use serde_json::{Value, json};

use crate::stats::{self, micros};

const QUANTILES: [(&str, f64); 4] =
    [("p50", 0.5), ("p99", 0.99), ("p999", 0.999), ("p9999", 0.9999)];

pub(super) struct Measured {
    pub(super) report: Report,
    pub(super) wall: Duration,
    /// The drives' own counters.
    pub(super) stats: Value,
}

fn latency_json(latencies: &Latencies) -> Value {
    let mut json = json!({"mean": latencies.mean() / 1e3, "min": micros(latencies.min())});
    for (name, share) in QUANTILES {
        json[name] = micros(latencies.quantile(share)).into();
    }
    json["max"] = micros(latencies.max()).into();
    json
}

impl Measured {
    fn utilisation(&self) -> f64 {
        let drives = self.stats["drives"].as_array().map_or(1, Vec::len);
        stats::total(&self.stats, "utilisation") / drives as f64
    }

    pub(super) fn to_json(&self) -> Value {
        let report = &self.report;
        let mut json = json!({
            "version": stats::VERSION,
            "submitted": report.submitted,
            "completed": report.completed,
            "errors": report.errors,
            "reads": report.reads.count(),
            "writes": report.writes.count(),
            "iops": report.iops(),
            "bytes_per_second": report.bandwidth(),
            "drive_seconds": micros(report.elapsed) / 1e6,
            "wall_seconds": self.wall.as_secs_f64(),
            "write_amplification": stats::write_amplification(&self.stats),
            "utilisation": self.utilisation(),
            "read_latency_us": latency_json(&report.reads),
            "write_latency_us": latency_json(&report.writes),
        });
        for key in ["lateness_us", "early_completions", "drives"] {
            if let Some(value) = self.stats.get(key) {
                json[key] = value.clone();
            }
        }
        json
    }

    pub(super) fn to_text(&self) -> String {
        let report = &self.report;
        let mut text = format!(
            "{} commands in {:.6} s: {:.0} IOPS, {:.1} MB/s\n\n{:<12}",
            report.completed,
            micros(report.elapsed) / 1e6,
            report.iops(),
            report.bandwidth() / 1e6,
            "latency, us",
        );
        let columns = ["mean", "p50", "p99", "p999", "p9999", "max"];
        text.extend(columns.map(|name| format!("{name:>11}")));
        for (name, latencies) in [("read", &report.reads), ("write", &report.writes)] {
            if latencies.count() > 0 {
                let json = latency_json(latencies);
                text += &format!("\n{name:<12}");
                text.extend(columns.map(|c| format!("{:>11.2}", json[c].as_f64().unwrap_or(0.0))));
            }
        }
        text += "\n";
        if report.writes.count() > 0 {
            text += &format!(
                "\nwrite amplification {:.3}, with {:.1}% of the flash in use valid; {} blocks erased\n",
                stats::write_amplification(&self.stats),
                100.0 * self.utilisation(),
                stats::total(&self.stats, "blocks_erased"),
            );
        }
        if let Some(lateness) = self.stats.get("lateness_us") {
            let (p50, p99) = (&lateness["p50"], &lateness["p99"]);
            text +=
                &format!("\ncompletions were late by {p50} us at the median and {p99} us at p99\n");
        }
        text
    }
}
