//! The result of a load, as JSON and as text.

use std::time::Duration;

use flashrig_firmware::Profile;
use flashrig_workload::{Latencies, Report};
use serde_json::{Map, Value, json};

use super::sampling::Samples;
use crate::stats::{self, micros};
use crate::warnings::Host;

const QUANTILES: [(&str, f64); 4] =
    [("p50", 0.5), ("p99", 0.99), ("p999", 0.999), ("p9999", 0.9999)];

pub(super) const COLUMNS: [&str; 6] = ["mean", "p50", "p99", "p999", "p9999", "max"];

pub(crate) struct Measured {
    pub(crate) report: Report,
    /// The drives' own counters, or null.
    pub(crate) stats: Value,
    /// Why the figures may mislead.
    pub(crate) warnings: Vec<String>,
    /// How the drives differ from what was asked for. The user has been told of these before.
    pub(super) notices: Vec<String>,
    /// The workload's own facts: further keys of the JSON, and a table on the page.
    pub(crate) more: Map<String, Value>,
    pub(super) host: Host,
    pub(super) wall: Duration,
    pub(super) profile: Option<Profile>,
    pub(super) samples: Vec<Samples>,
}

pub(super) fn latency_json(latencies: &Latencies) -> Value {
    let mut json = json!({"mean": latencies.mean() / 1e3, "min": micros(latencies.min())});
    for (name, share) in QUANTILES {
        json[name] = micros(latencies.quantile(share)).into();
    }
    json["max"] = micros(latencies.max()).into();
    json
}

impl Measured {
    pub(super) fn new(report: Report, host: Host, wall: Duration) -> Self {
        let failures = report.first_error.map(|status| {
            format!(
                "{} of {} commands failed, the first with {status:?}; \
                 they count as errors, and in no rate or latency",
                report.errors, report.completed
            )
        });
        let (stats, warnings) = (Value::Null, Vec::from_iter(failures));
        Self {
            report,
            stats,
            warnings,
            notices: Vec::new(),
            more: Map::new(),
            host,
            wall,
            profile: None,
            samples: Vec::new(),
        }
    }

    pub(super) fn all_warnings(&self) -> impl Iterator<Item = &String> {
        self.notices.iter().chain(&self.warnings)
    }

    pub(super) fn has_counters(&self) -> bool {
        !self.stats.is_null()
    }

    /// Reads and writes, if there were any.
    pub(super) fn directions(&self) -> Vec<(&'static str, &Latencies)> {
        let both = [("read", &self.report.reads), ("write", &self.report.writes)];
        both.into_iter().filter(|(_, latencies)| latencies.count() > 0).collect()
    }

    fn utilisation(&self) -> f64 {
        stats::total(&self.stats, "utilisation") / stats::drives(&self.stats).len() as f64
    }

    pub(crate) fn to_json(&self) -> Value {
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
            "write_amplification": self.has_counters().then(|| stats::write_amplification(&self.stats)),
            "utilisation": self.has_counters().then(|| self.utilisation()),
            "read_latency_us": latency_json(&report.reads),
            "write_latency_us": latency_json(&report.writes),
            "warnings": Vec::from_iter(self.all_warnings()),
        });
        for (key, value) in &self.more {
            json[key] = value.clone();
        }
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
        text.extend(COLUMNS.map(|name| format!("{name:>11}")));
        for (name, latencies) in self.directions() {
            let json = latency_json(latencies);
            text += &format!("\n{name:<12}");
            text.extend(COLUMNS.map(|column| format!(" {:>10.2}", stats::counter(&json, column))));
        }
        text += "\n";
        if self.has_counters() && report.writes.count() > 0 {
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
