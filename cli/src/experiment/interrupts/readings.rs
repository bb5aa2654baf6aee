//! Turns what the guest printed into figures.

use anyhow::Context;
use serde::Serialize;
use serde_json::Value;

use super::plan::{DATABASE_RUNS, Run, SEPARATOR};
use crate::experiment::median;

#[derive(Clone, Copy, Serialize)]
pub(super) struct Figures {
    /// Of all threads.
    pub(super) iops: f64,
    /// Of the first thread, from submission to reaping.
    pub(super) mean_latency_us: f64,
    pub(super) median_latency_us: f64,
    pub(super) interrupts_per_second: f64,
    pub(super) interrupts_per_io: f64,
    /// All that the guest's one CPU did, with interrupts.
    pub(super) cpu_us_per_io: f64,
}

impl Figures {
    /// The median of each figure. None without any.
    pub(super) fn median(all: &[Self]) -> Option<Self> {
        let of = |figure: fn(&Self) -> f64| median(all.iter().map(figure));
        (!all.is_empty()).then(|| Self {
            iops: of(|it| it.iops),
            mean_latency_us: of(|it| it.mean_latency_us),
            median_latency_us: of(|it| it.median_latency_us),
            interrupts_per_second: of(|it| it.interrupts_per_second),
            interrupts_per_io: of(|it| it.interrupts_per_io),
            cpu_us_per_io: of(|it| it.cpu_us_per_io),
        })
    }
}

/// The numbers among a text's words.
fn numbers(text: &str) -> Vec<f64> {
    text.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

/// Nanoseconds in all and idle, interrupts, and reads.
fn snapshot(text: &str) -> Option<[f64; 4]> {
    let firsts: Option<Vec<f64>> =
        text.trim().lines().map(|line| numbers(line).first().copied()).collect();
    let [now, idle, waiting, interrupts, reads] = firsts?.try_into().ok()?;
    Some([now, idle + waiting, interrupts, reads])
}

fn of_run(jobs: &[Value], before: &str, after: &str) -> Option<Figures> {
    let (before, after) = (snapshot(before)?, snapshot(after)?);
    let [time, idle, interrupts, reads] = std::array::from_fn(|part| after[part] - before[part]);
    (reads > 0.0).then_some(Figures {
        iops: jobs.iter().map(|job| job["read"]["iops"].as_f64()).sum::<Option<f64>>()?,
        mean_latency_us: jobs[0]["read"]["lat_ns"]["mean"].as_f64()? / 1e3,
        median_latency_us: jobs[0]["read"]["lat_ns"]["percentile"]["50.000000"].as_f64()? / 1e3,
        interrupts_per_second: interrupts * 1e9 / time,
        interrupts_per_io: interrupts / reads,
        cpu_us_per_io: (time - idle) / 1e3 / reads,
    })
}

/// The figures of each run, and the microseconds of a get in each database run.
pub(super) fn parse(output: &str, runs: &[Run]) -> anyhow::Result<(Vec<Figures>, Vec<f64>)> {
    let mut parts = output.split(SEPARATOR);
    let mut next = || parts.next().unwrap_or_default();
    let report: Value = serde_json::from_str(next()).context("fio printed no JSON")?;
    let mut jobs = report["jobs"].as_array().map_or(&[][..], Vec::as_slice);
    let mut figures = Vec::new();
    for (workload, policy) in runs {
        let own = jobs.split_off(..workload.threads.len());
        let run = own.and_then(|own| of_run(own, next(), next()));
        figures.push(run.with_context(|| {
            format!("the guest did not measure {} under {}", workload.name, policy.name)
        })?);
    }
    let all = Vec::from_iter(parts.filter_map(|line| numbers(line).first().copied()));
    let kinds = DATABASE_RUNS.len();
    let gets = (0..kinds).map(|kind| median(all.iter().copied().skip(kind).step_by(kinds)));
    let gets = gets.map(|it| it.is_finite().then_some(it));
    Ok((figures, gets.collect::<Option<_>>().context("db_bench printed no result")?))
}
