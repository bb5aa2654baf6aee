//! What a replay has to say beside its figures: what it did to the trace, and what may mislead.

use flashrig_drive::Nanos;
use flashrig_workload::trace::{Facts, Tally};
use flashrig_workload::{Pace, Replayed, Report};
use serde_json::json;

use super::source::Source;
use super::{Player, TAGS};
use crate::measure::Measured;
use crate::stats::micros;

/// Requests per second. A wrong unit is off by 1000 or more, and takes most traces out of this.
const PLAUSIBLE_RATES: std::ops::RangeInclusive<f64> = 0.1..=5e6;
/// So few requests can well arrive together.
const BURST: u64 = 32;
/// A drive that ends this long after the last arrival, and a tenth of the run, has a backlog.
const BACKLOG: Nanos = Nanos::micros(20_000);

pub(super) fn absurd_rate(source: &Source, pace: Pace) -> Option<String> {
    let (Facts { requests, span, .. }, unit) = (source.facts(), source.reading.time_unit?);
    let seconds = micros(span) / 1e6;
    let rate = (requests - 1) as f64 / seconds;
    let is_burst = span == Nanos::ZERO && requests <= BURST;
    // The kernel wrote a binary trace's times, so their unit is beyond doubt.
    let is_in_doubt = source.reading.record == "line" && !is_burst;
    (matches!(pace, Pace::Open(_)) && is_in_doubt && !PLAUSIBLE_RATES.contains(&rate)).then(|| {
        format!(
            "with the time unit {unit}, {requests} requests arrive in {seconds:.9} s, which is an \
             absurd rate; give the right unit with --time-unit, or ignore the times with --iodepth"
        )
    })
}

fn lag(report: &Report, replayed: &Replayed) -> Option<String> {
    let tail = report.elapsed - replayed.last_arrival;
    let latency = [&report.reads, &report.writes].map(|all| all.mean() * all.count() as f64);
    let delay = replayed.mean_issue_delay * report.submitted as f64;
    let mend = "latencies count from the trace's times, and include that; give a lower --speed, \
                or measure throughput with --iodepth in its place";
    if replayed.waited > 0 {
        let (waited, longest) = (replayed.waited, micros(replayed.max_issue_delay) / 1e3);
        Some(format!(
            "the drive fell behind the trace: {waited} requests found all {TAGS} tags busy, and \
             waited up to {longest:.3} ms; {mend}"
        ))
    } else if tail > BACKLOG && tail.0 > report.elapsed.0 / 10 {
        let tail = micros(tail) / 1e3;
        Some(format!(
            "the drive fell behind the trace: it ended {tail:.3} ms after the last arrival; {mend}"
        ))
    } else if delay > 0.1 * (latency[0] + latency[1]) {
        let mean = replayed.mean_issue_delay / 1e3;
        Some(format!("this host issued requests {mean:.1} us late on average; {mend}"))
    } else {
        None
    }
}

pub(super) fn add(player: &Player, drives: u8, measured: &mut Measured) {
    let Player { source, replay, replayed } = player;
    let (facts, reading) = (source.facts(), source.reading);
    let mut warnings = Vec::from_iter(absurd_rate(source, replay.pace));
    warnings.extend_from_slice(source.warnings());
    let mut tally = |Tally { count, first_line, .. }, what: &str| {
        let record = reading.record;
        warnings.extend(
            (count > 0).then(|| format!("{what}: {count}, the first on {record} {first_line}")),
        );
    };
    tally(facts.titles, "lines before the trace that were taken for titles");
    tally(
        facts.skipped,
        "requests left out, because they have no size or no operation that can be replayed",
    );
    let (speed, depth) = match replay.pace {
        Pace::Closed(depth) => (None, Some(depth)),
        Pace::Open(speed) => {
            tally(facts.backwards, "times that go backwards, and were raised to the latest so far");
            warnings.extend(lag(&measured.report, replayed));
            (Some(speed), None)
        }
    };
    measured.warnings.splice(..0, warnings);

    if facts.devices > drives.into() {
        log::info!(
            "the trace's {} devices share the addresses of {drives} drive(s)",
            facts.devices
        );
    }
    for (count, what) in [
        (replayed.folded, "reach past the drive's end, and were folded into it"),
        (replayed.widened, "were widened to whole logical blocks"),
        (replayed.split, "took several commands, and count as one each"),
    ] {
        if count > 0 {
            log::info!("{count} requests {what}");
        }
    }
    let more = [
        ("format", json!(reading.format)),
        ("time_unit", json!(reading.time_unit.map(|unit| unit.to_string()))),
        ("address_unit", json!(reading.address_unit.to_string())),
        ("size_unit", json!(reading.size_unit.to_string())),
        ("speed", json!(speed)),
        ("iodepth", json!(depth)),
        ("loops", json!(source.loops)),
        ("devices", json!(facts.devices)),
        ("skipped", json!(facts.skipped.count)),
        ("backward_times", json!(facts.backwards.count)),
        ("flushes", json!(replayed.flushes)),
        ("trims", json!(replayed.trims)),
        ("folded", json!(replayed.folded)),
        ("widened", json!(replayed.widened)),
        ("split", json!(replayed.split)),
        ("waited_for_tag", json!(replayed.waited)),
        ("mean_issue_delay_us", json!(replayed.mean_issue_delay / 1e3)),
        ("max_issue_delay_us", json!(micros(replayed.max_issue_delay))),
    ];
    measured.more.extend(more.map(|(key, value)| (key.into(), value)));
}
