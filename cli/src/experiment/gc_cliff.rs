//! What garbage collection costs under uniform random writes.

use flashrig_drive::Shape;
use flashrig_firmware::Profile;
use flashrig_flash::{PAGE, Precondition};
use flashrig_workload::{Limit, Load};
use serde::Serialize;
use serde_json::json;

use super::{Findings, Setup, profile};
use crate::measure::{Measured, Moment};
use crate::report::{Axis, Chart, Page, figure};
use crate::{output, stats};

const POLICIES: [&str; 3] = ["greedy", "cost-benefit", "fifo"];
const DEPTH: u16 = 32;
/// In capacities. After six, random writes have missed one page in 400.
const CLIFF_WRITES: u64 = 8;
const STEADY_WRITES: u64 = 2;

#[derive(Serialize)]
struct Cliff {
    /// Until the first collection.
    fresh_iops: f64,
    /// In the last quarter of the time.
    steady_iops: f64,
    first_gc_seconds: f64,
    timeline: Vec<Step>,
}

#[derive(Serialize)]
struct Step {
    seconds: f64,
    iops: f64,
    gc_share: f64,
    free_share: f64,
    write_amplification: f64,
}

#[derive(Serialize)]
struct Point {
    policy: &'static str,
    overprovision: f64,
    /// The mean over the run.
    utilisation: f64,
    write_amplification: f64,
    theory: f64,
    iops: f64,
}

impl Point {
    fn error_percent(&self) -> f64 {
        100.0 * (self.write_amplification / self.theory - 1.0)
    }
}

pub(super) fn run(setup: &Setup) -> anyhow::Result<Findings> {
    // A small drive gets small blocks, or its free and open ones would be most of its spare flash.
    let (size, shares): (&[_], &[_]) = match setup.quick {
        true => (&[("capacity", "256MiB"), ("geometry.pages", "32")], &[0.15, 0.2, 0.3, 0.4]),
        false => (&[], &[0.1, 0.125, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5]),
    };
    let drive = profile("default", size)?;
    let (mut progress, runs) = (output::progress("gc-cliff".into()), POLICIES.len() * shares.len());
    let cliff = cliff(&overwrite(setup, &drive, Precondition::None, CLIFF_WRITES)?.timeline());
    let mut points = Vec::new();
    for policy in POLICIES {
        for &overprovision in shares {
            let share = overprovision.to_string();
            let settings = [size, &[("gc.policy", policy), ("ftl.overprovision", &share)]].concat();
            let drive = profile("default", &settings)?;
            let measured = overwrite(setup, &drive, Precondition::Steady, STEADY_WRITES)?;
            let utilisation = mean(&measured.timeline(), |moment| moment.utilisation);
            points.push(Point {
                policy,
                overprovision,
                utilisation,
                write_amplification: stats::write_amplification(&measured.stats),
                theory: theory(utilisation),
                iops: measured.report.iops(),
            });
            progress(points.len() as u64, runs as u64);
        }
    }
    Ok(Findings {
        page: page(&drive, &cliff, &points),
        summary: summary(&cliff, &points),
        results: json!({"profile": drive.to_toml(), "cliff": cliff, "amplification": points}),
    })
}

fn overwrite(
    setup: &Setup,
    drive: &Profile,
    start: Precondition,
    capacities: u64,
) -> anyhow::Result<Measured> {
    let mut load = Load::default();
    load.read_percent = 0;
    load.limit = Limit::Commands(capacities * drive.flash().capacity / PAGE as u64);
    setup.simulate(drive, start, Shape::new(DEPTH, PAGE), load)
}

/// Over time.
fn mean(moments: &[Moment], of: impl Fn(&Moment) -> f64) -> f64 {
    let length: f64 = moments.iter().map(|moment| moment.length_seconds).sum();
    moments.iter().map(|moment| of(moment) * moment.length_seconds).sum::<f64>() / length
}

fn cliff(moments: &[Moment]) -> Cliff {
    let iops = |moment: &Moment| moment.host.writes.commands as f64 / moment.length_seconds;
    let fresh = moments.iter().take_while(|moment| moment.gc_share == 0.0).count();
    let step = |moment: &Moment| {
        let &Moment { seconds, gc_share, free_share, write_amplification, .. } = moment;
        Step { seconds, iops: iops(moment), gc_share, free_share, write_amplification }
    };
    Cliff {
        fresh_iops: mean(&moments[..fresh], iops),
        steady_iops: mean(&moments[moments.len() * 3 / 4..], iops),
        first_gc_seconds: moments.get(fresh).map_or(f64::NAN, |moment| moment.seconds),
        timeline: moments.iter().map(step).collect(),
    }
}

/// The valid share `v` of the oldest block solves `u = (v - 1) / ln v`, and each page that
/// collecting it frees costs `1 / (1 - v)` programs.
fn theory(utilisation: f64) -> f64 {
    let (mut low, mut high) = (0.0f64, 1.0);
    for _ in 0..50 {
        let valid = low.midpoint(high);
        *(if (valid - 1.0) / valid.ln() < utilisation { &mut low } else { &mut high }) = valid;
    }
    1.0 / (1.0 - low)
}

const COLUMNS: [&str; 7] =
    ["policy", "hidden", "utilisation", "measured", "theory", "difference", "IOPS"];

fn row(point: &Point) -> [String; 7] {
    [
        point.policy.into(),
        format!("{}%", figure(100.0 * point.overprovision)),
        format!("{:.3}", point.utilisation),
        format!("{:.2}", point.write_amplification),
        format!("{:.2}", point.theory),
        format!("{:+.1}%", point.error_percent()),
        figure(point.iops.round()),
    ]
}

fn summary(cliff: &Cliff, points: &[Point]) -> String {
    let mut text = format!(
        "random writes fall from {:.0} IOPS when fresh to {:.0} in steady state\n\n\
         write amplification in steady state\n",
        cliff.fresh_iops, cliff.steady_iops
    );
    for [policy, cells @ ..] in
        [COLUMNS.map(String::from)].into_iter().chain(points.iter().map(row))
    {
        text += &format!("{policy:<12}{}\n", cells.map(|cell| format!("{cell:>12}")).concat());
    }
    text
}

fn page(drive: &Profile, cliff: &Cliff, points: &[Point]) -> Page {
    let mut page = Page::new("The garbage collection cliff");
    page.paragraph(&format!(
        "Uniform random writes of 4 KiB at depth {DEPTH}, in virtual time, on a drive of {} MiB.",
        figure((drive.flash().capacity >> 20) as f64)
    ));
    page.headline(&[
        ("IOPS when fresh", figure(cliff.fresh_iops)),
        ("IOPS in steady state", figure(cliff.steady_iops)),
        ("times slower", format!("{:.1}", cliff.fresh_iops / cliff.steady_iops)),
    ]);
    page.heading("From fresh to steady state").paragraph(&format!(
        "An empty drive is written with {CLIFF_WRITES} times its capacity. Collection begins after \
         about {:.1} s. From then on the dies also copy and erase, and copy more as it fills.",
        cliff.first_gc_seconds
    ));
    let steps =
        |y: fn(&Step) -> f64| cliff.timeline.iter().map(move |step| (step.seconds, y(step)));
    let end = cliff.timeline.last().map_or(0.0, |step| step.seconds);
    let over_time = |title, y| Chart::lines(title, Axis::linear("time, s").up_to(end), y);
    page.chart(
        over_time("Throughput", Axis::linear("IOPS")).line("write", steps(|step| step.iops)),
    );
    page.chart(
        over_time("Garbage collection", Axis::linear("%").up_to(100.0))
            .low()
            .line("dies' time in GC", steps(|step| 100.0 * step.gc_share))
            .line("free blocks", steps(|step| 100.0 * step.free_share)),
    );

    page.heading("Write amplification against over-provisioning").paragraph(&format!(
        "Each drive starts in steady state, and is written with {STEADY_WRITES} times its capacity. \
         Theory is for oldest-first collection: the victim's valid share v solves u = (v − 1) / ln v, \
         and amplification is 1 / (1 − v). It takes the measured utilisation u, the valid share of the \
         programmed pages, since free blocks are no use as spare. Under uniform writes the oldest \
         block is nearly the emptiest, so the policies differ little; greedy gains most where blocks \
         are small."
    ));
    let x = Axis::linear("over-provisioning, % of the raw flash");
    let mut chart = Chart::lines("Write amplification", x, Axis::linear("programmed / written"));
    for policy in points.chunk_by(|a, b| a.policy == b.policy) {
        let of = |y: fn(&Point) -> f64| policy.iter().map(move |p| (100.0 * p.overprovision, y(p)));
        chart = chart.line(policy[0].policy, of(|point| point.write_amplification));
        if policy[0].policy == "fifo" {
            chart = chart.dashed("theory for fifo", of(|point| point.theory));
        }
    }
    page.chart(chart).table(&COLUMNS, points.iter().map(row));
    page.profile("The profile, in which gc.policy and ftl.overprovision were varied", drive);
    page
}

#[cfg(test)]
mod tests {
    #[test]
    fn theory_at_known_utilisations() {
        for (utilisation, known) in [(0.75, 2.20), (0.80, 2.69), (0.90, 5.18)] {
            assert!((super::theory(utilisation) - known).abs() < 0.005, "{utilisation}");
        }
    }
}
