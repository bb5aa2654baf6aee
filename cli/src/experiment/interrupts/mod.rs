//! `experiment interrupts`: the evaluation of the paper on calibrated interrupts, in a slowed guest.

mod plan;
mod readings;

use serde_json::{Value, json};

use self::plan::{
    ADAPTIVE, ASYNC, BATCH, CALIBRATED, DATABASE_RUNS, LIMITED, MIXED, NONE, Policy, QUIET_SWEEP,
    Run, STORM, STORM_LIMIT, SYNC, THRESHOLD_SWEEP, WORKLOADS, Workload,
};
use self::readings::Figures;
use super::guest::in_guest;
use super::{Findings, Setup, profile};
use crate::report::{Axis, Chart, Page, figure};

const PROFILE: &str = "optane-p4800x";
/// Brings an emulated CPU's time for an I/O near the 3 us of the paper's real one, so that here
/// too the CPU limits throughput before the drive does.
const SLOWDOWN: &str = "10";

/// Each workload and policy once, with the medians of its runs.
struct Table(Vec<(Run, Figures)>);

impl Table {
    fn new(runs: &[Run], figures: &[Figures]) -> Self {
        let firsts = (0..).zip(runs).filter(|&(number, run)| !runs[..number].contains(run));
        let rows = firsts.filter_map(|(_, run)| {
            let own = runs.iter().zip(figures).filter(|other| other.0 == run).map(|other| *other.1);
            Some((*run, Figures::median(&Vec::from_iter(own))?))
        });
        Self(rows.collect())
    }

    fn of(&self, workload: &Workload) -> impl Iterator<Item = (Policy, Figures)> {
        self.0.iter().filter(move |row| row.0.0 == workload).map(|row| (row.0.1, row.1))
    }

    fn get(&self, workload: &Workload, policy: Policy) -> Figures {
        self.of(workload).find(|row| row.0 == policy).expect("it is in the plan").1
    }

    /// The least setting of a sweep whose throughput is within 5% of the best, as the paper picks.
    fn pick(&self, sweep: &Workload) -> Policy {
        let best = self.of(sweep).map(|row| row.1.iops).fold(0.0, f64::max);
        self.of(sweep).find(|row| row.1.iops >= 0.95 * best).expect("one is the best").0
    }
}

/// What is compared, the paper's figure, and ours.
fn comparisons(table: &Table, gets: &[f64]) -> Vec<[String; 3]> {
    let ratio = |workload, over, under, figure: fn(Figures) -> f64| {
        format!("{:.2}x", figure(table.get(workload, over)) / figure(table.get(workload, under)))
    };
    let (latency, interrupts) =
        (|it: Figures| it.median_latency_us, |it: Figures| it.interrupts_per_io);
    let added = |workload| {
        format!(
            "{:.1} us",
            latency(table.get(workload, ADAPTIVE)) - latency(table.get(workload, CALIBRATED))
        )
    };
    let rows = [
        (
            "synchronous latency, calibrated over none",
            "1x",
            ratio(&SYNC, CALIBRATED, NONE, latency),
        ),
        ("synchronous latency that adaptive adds", "6 us", added(&SYNC)),
        (
            "asynchronous interrupts, none over calibrated",
            "12x to 15x",
            ratio(&ASYNC, NONE, CALIBRATED, interrupts),
        ),
        (
            "asynchronous throughput, calibrated over none",
            "up to 1.35x",
            ratio(&ASYNC, CALIBRATED, NONE, |it| it.iops),
        ),
        (
            "asynchronous CPU per I/O, calibrated over none",
            "down to 0.70x",
            ratio(&ASYNC, CALIBRATED, NONE, |it| it.cpu_us_per_io),
        ),
        (
            "mixed interrupts, none over calibrated",
            "2.7x",
            ratio(&MIXED, NONE, CALIBRATED, interrupts),
        ),
        (
            "mixed synchronous latency, adaptive over calibrated",
            "above 1x",
            ratio(&MIXED, ADAPTIVE, CALIBRATED, latency),
        ),
        (
            "batch interrupts, none over calibrated",
            "4.4x",
            ratio(&BATCH, NONE, CALIBRATED, interrupts),
        ),
        ("batch latency that adaptive adds", "7 us", added(&BATCH)),
        (
            "storm: interrupt rate over its limit",
            "1x",
            format!(
                "{:.2}x",
                table.get(&STORM, LIMITED).interrupts_per_second / f64::from(STORM_LIMIT)
            ),
        ),
        ("quiet time picked", "6 us", format!("{} us", table.pick(&QUIET_SWEEP).quiet_micros)),
        ("threshold picked", "32", table.pick(&THRESHOLD_SWEEP).threshold.to_string()),
        ("RocksDB get, none over calibrated", "1.02x", format!("{:.2}x", gets[0] / gets[2])),
        ("RocksDB get, adaptive over calibrated", "1.44x", format!("{:.2}x", gets[1] / gets[2])),
        ("RocksDB get, reader unmarked over marked", "0.68x", format!("{:.2}x", gets[3] / gets[2])),
    ];
    rows.map(|(what, paper, ours)| [what.into(), paper.into(), ours]).into()
}

const DIFFERENCES: [&str; 4] = [
    "Interrupt counts follow from the policy. What they are worth in throughput and CPU depends on \
     the cost of an interrupt beside the rest of an I/O, which is 24% on the paper's Xeon and is \
     whatever QEMU makes it here. Once throughput meets the drive's limit, a higher threshold \
     gains nothing. Without KVM the guest's speed also varies with the host's, so \
     latencies and rates that differ by less than about 10% are alike.",
    "Under none, completions that come while an interrupt is still pending share it, so its counts \
     can be below one for each I/O, and the ratios to it below the paper's.",
    "Latencies are compared by their medians, which a stall of the host does not move. The last of \
     a batch can overtake a read that waits for its die, and a relaxed BARRIER, which the paper \
     measured, then leaves that read to a second interrupt. Ours is strict unless it says so. The paper does not say how its mixed load batches.",
    "The paper patches Linux's driver to reap urgent completions first. The stock driver reaps all \
     that are there, so here the out-of-order setting can only add interrupts. The paper's second \
     RocksDB reader is its dump tool. Ours is fio, on the same one CPU, so a get here mostly waits \
     for that CPU, and a policy that slows the reader speeds it up.",
];

fn page(table: &Table, gets: &[f64], comparisons: &[[String; 3]]) -> anyhow::Result<Page> {
    let mut page = Page::new("Calibrated interrupts");
    page.paragraph(&format!(
        "fio's 4 KiB random reads on {PROFILE}, in a guest with one CPU, the stock driver and the hint \
         module, slowed {SLOWDOWN} times. Each run lasts 100 ms of the guest's time. The synchronous, \
         asynchronous, mixed and RocksDB figures are medians of three runs, but for nvme and with --quick. \
         Interrupts are those that the guest took. nvme waits for 32 completions or 100 us, and the \
         storm's limit is {} a second.",
        figure(STORM_LIMIT.into()),
    ));
    page.heading("Beside the paper").table(&["", "Paper", "Here"], comparisons.iter().cloned());
    DIFFERENCES.iter().for_each(|text| _ = page.paragraph(text));
    for workload in WORKLOADS {
        let rows = table.of(workload).map(|(policy, it)| {
            let figures = [
                it.iops,
                it.mean_latency_us,
                it.median_latency_us,
                it.interrupts_per_second,
                it.interrupts_per_io,
                it.cpu_us_per_io,
            ];
            std::iter::once(policy.name.to_owned()).chain(figures.map(figure))
        });
        let header = [
            "Policy",
            "IOPS",
            "Mean latency, us",
            "Median",
            "Interrupts a second",
            "Interrupts per I/O",
            "CPU per I/O, us",
        ];
        page.heading(&format!("The {} workload", workload.name))
            .paragraph(workload.about)
            .table(&header, rows);
    }
    page.heading("Picking the quiet time and the threshold").paragraph(
        "The adaptive policy under the asynchronous workload. The pick is the least value whose \
         throughput is within 5% of the best.",
    );
    type Setting = fn(Policy) -> u32;
    let sweeps: [(_, _, Setting); 2] = [
        (&QUIET_SWEEP, "quiet time, us", |it| it.quiet_micros),
        (&THRESHOLD_SWEEP, "threshold", |it| it.threshold),
    ];
    for (sweep, label, setting) in sweeps {
        let points = |figure: fn(Figures) -> f64| {
            table.of(sweep).map(move |row| (setting(row.0).into(), figure(row.1)))
        };
        let chart = Chart::lines(
            &format!("The {}", sweep.name),
            Axis::log(label),
            Axis::linear("a second"),
        );
        page.chart(
            chart
                .line("reads", points(|it| it.iops))
                .line("interrupts", points(|it| it.interrupts_per_second))
                .low(),
        );
    }
    let chart = Chart::bars(
        "db_bench readrandom beside a sequential reader",
        DATABASE_RUNS.map(|run| run.0),
        Axis::linear("us"),
    );
    page.heading("RocksDB").chart(chart.bar("mean time of a get", gets.iter().copied()).low());
    page.profile(PROFILE, &profile(PROFILE, &[])?);
    Ok(page)
}

pub(super) fn run(setup: &Setup) -> anyhow::Result<Findings> {
    let runs = plan::runs(setup.quick);
    log::info!(
        "running fio {} times and RocksDB in a slowed guest, which takes minutes",
        runs.len()
    );
    let args = [
        "--hints",
        "--profile",
        PROFILE,
        "--capacity",
        "1GiB",
        "--precondition",
        "fill",
        "--slowdown",
        SLOWDOWN,
    ];
    let output = in_guest(&args, &plan::script(&runs, setup.quick, setup.seed))?;
    let (figures, gets) = readings::parse(&output, &runs)?;
    let table = Table::new(&runs, &figures);
    let comparisons = comparisons(&table, &gets);

    let rows = table.0.iter().map(|((workload, policy), figures)| {
        let mut row = json!({
            "workload": workload.name, "policy": policy.name,
            "quiet_us": policy.quiet_micros, "threshold": policy.threshold,
        });
        json!(figures)
            .as_object()
            .into_iter()
            .flatten()
            .for_each(|(key, value)| row[key] = value.clone());
        row
    });
    let results = json!({
        "profile": PROFILE,
        "runs": rows.collect::<Value>(),
        "rocksdb": DATABASE_RUNS.iter().zip(&gets).map(|(run, get)| json!({"policy": run.0, "get_us": get})).collect::<Value>(),
        "comparisons": comparisons.iter().map(|[what, paper, ours]| json!({"what": what, "paper": paper, "ours": ours})).collect::<Value>(),
    });
    let lines =
        comparisons.iter().map(|[what, paper, ours]| format!("{what:<54}{paper:>14}{ours:>10}\n"));
    let summary = format!("{:<54}{:>14}{:>10}\n{}", "", "paper", "here", lines.collect::<String>());
    Ok(Findings { results, page: page(&table, &gets, &comparisons)?, summary })
}
