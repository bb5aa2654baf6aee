//! The page that `--report` writes.

use flashrig_workload::Traffic;
use serde_json::Value;

use super::result::{COLUMNS, latency_json};
use super::{Measured, Moment, Options, Time};
use crate::report::{Axis, Chart, Page, figure};
use crate::stats::{self, READ_PARTS, micros};

pub(super) fn of_run(title: &str, measured: &Measured, options: &Options) -> Page {
    let mut page = Page::new(title);
    page.paragraph(match (measured.has_counters(), options.clock) {
        (false, _) => "Measured on the host's clock, on a device whose insides are not known.",
        (true, Time::Virtual) => "Measured in virtual time, which the seed repeats exactly.",
        (true, Time::Real) => "Measured on the host's clock, with the firmware in another process.",
    });
    for warning in measured.all_warnings() {
        page.warning(warning);
    }
    summary(&mut page, measured);
    latency(&mut page, measured);
    timeline(&mut page, measured);
    page.provenance(options.drive.seed);
    if let Some(profile) = &measured.profile {
        page.profile("The profile, with every option applied", profile);
    }
    page
}

fn summary(page: &mut Page, measured: &Measured) {
    let (report, stats) = (&measured.report, &measured.stats);
    let mut figures = vec![
        ("IOPS", figure(report.iops())),
        ("MB/s", figure(report.bandwidth() / 1e6)),
        ("seconds", figure(micros(report.elapsed) / 1e6)),
        ("commands", figure(report.completed as f64)),
        ("errors", figure(report.errors as f64)),
    ];
    if measured.has_counters() && report.writes.count() > 0 {
        figures.push(("write amplification", figure(stats::write_amplification(stats))));
        figures.push(("blocks erased", figure(stats::total(stats, "blocks_erased"))));
    }
    if let Some(late) = stats["lateness_us"]["p99"].as_f64() {
        figures.push(("µs late at p99", figure(late)));
    }
    page.headline(&figures);
    if !measured.more.is_empty() {
        let text = |value: &Value| value.as_str().map_or(value.to_string(), String::from);
        let rows = measured.more.iter().map(|(key, value)| [key.replace('_', " "), text(value)]);
        page.table(&["Workload", ""], rows);
    }
}

fn latency(page: &mut Page, measured: &Measured) {
    let directions = measured.directions();
    if directions.is_empty() {
        return;
    }
    let rows = directions.iter().map(|&(name, latencies)| {
        let json = latency_json(latencies);
        let figures = COLUMNS.map(|column| figure(stats::counter(&json, column)));
        [name.into(), figure(latencies.count() as f64)].into_iter().chain(figures)
    });
    page.heading("Latency");
    page.table(&["µs", "commands", "mean", "p50", "p99", "p99.9", "p99.99", "max"], rows);
    page.chart(Chart::cdf("Distribution, with the tail drawn out", &directions));

    let reads = stats::total(&measured.stats, "reads");
    if reads > 0.0 {
        let mean = |key| stats::read_time(&measured.stats, key) / reads;
        let title = format!("Where the mean read's {} µs in the drive went", figure(mean("total")));
        let chart = Chart::bars(&title, READ_PARTS.map(|part| part.1), Axis::linear("µs"));
        page.chart(chart.bar("read", READ_PARTS.map(|part| mean(part.0))));
    }
}

fn timeline(page: &mut Page, measured: &Measured) {
    let moments = measured.timeline();
    if moments.is_empty() {
        return;
    }
    let end = micros(measured.report.elapsed) / 1e6;
    let (unit, scale) = if end < 1.0 { ("time, ms", 1e3) } else { ("time, s", 1.0) };
    let chart = |title, y| Chart::lines(title, Axis::linear(unit).up_to(end * scale), y).low();
    let series = |y: &dyn Fn(&Moment) -> f64| -> Vec<_> {
        moments.iter().map(|moment| (moment.seconds * scale, y(moment))).collect()
    };
    let mut iops = chart("Commands", Axis::linear("IOPS"));
    let mut bandwidth = chart("Bandwidth", Axis::linear("MB/s"));
    let mut latency = chart("Latency", Axis::log("µs"));
    for (name, _) in measured.directions() {
        let of = |y: fn(Traffic, f64) -> f64| {
            series(&|Moment { host, length_seconds, .. }| {
                y(if name == "read" { host.reads } else { host.writes }, *length_seconds)
            })
        };
        iops = iops.line(name, of(|traffic, seconds| traffic.commands as f64 / seconds));
        bandwidth =
            bandwidth.line(name, of(|traffic, seconds| traffic.bytes as f64 / 1e6 / seconds));
        let mean = of(|traffic, _| traffic.total_latency as f64 / 1e3 / traffic.commands as f64);
        let longest = of(|traffic, _| micros(traffic.max_latency));
        latency = latency.line(&format!("{name}, mean"), mean).dashed("longest", longest);
    }
    page.heading("Over time").chart(iops).chart(bandwidth).chart(latency);
    if measured.stats.get("lateness_us").is_some() {
        page.paragraph("On this clock the drives' counters are read ten times a second at most.");
    }
    if measured.has_counters() {
        let gc = chart("Garbage collection", Axis::linear("%").up_to(100.0));
        let gc = gc.line("dies' time in GC", series(&|moment| 100.0 * moment.gc_share));
        page.chart(gc.line("free blocks", series(&|moment| 100.0 * moment.free_share)));
    }
    if stats::total(&measured.stats, "gc_pages_moved") > 0.0 {
        let amplification = series(&|moment| moment.write_amplification);
        let chart = chart("Write amplification", Axis::linear("programmed / written"));
        page.chart(chart.line("write amplification", amplification));
    }
}
