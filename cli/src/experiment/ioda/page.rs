//! The experiment's page, and its summary.

use flashrig_firmware::Profile;

use super::loads::PAPERS_DWPD;
use super::measure::{DEPTH, MIXES, Run};
use super::{Comparison, Results, SWEEP_DWPD, SWEEP_SECONDS, guest};
use crate::report::{Axis, Chart, Page, columns, figure};

const POLICIES: [&str; 7] = ["base", "fast-fail", "ioda", "brt", "windows", "proactive", "ideal"];
const RIVALS: [&str; 6] = ["base", "synchronised", "ioda", "preemptive", "suspension", "ideal"];

const OVERVIEW: [&str; 10] = [
    "load",
    "rate",
    "DWPD",
    "p99/ideal",
    "p99.9/ideal",
    "base/p99.9",
    "extra reads",
    "2+ busy",
    "GC out, ms",
    "broken",
];

fn over_parity(run: &Run) -> String {
    format!("{}%", figure(100.0 * run.busy_share[2..].iter().sum::<f64>()))
}

fn out_of_turn(run: &Run) -> String {
    figure(run.gc_out_of_turn_us.map_or(f64::NAN, |micros| micros / 1e3))
}

/// How `ioda` did.
fn overview(load: &Comparison) -> [String; 10] {
    let [base, ioda, ideal] = ["base", "ioda", "ideal"].map(|name| load.run(name).read_latency_us);
    let run = load.run("ioda");
    [
        load.load.clone(),
        load.rate.into(),
        format!("{:.0}", load.run("ideal").dwpd),
        format!("{:.2}", ioda.p99 / ideal.p99),
        format!("{:.2}", ioda.p999 / ideal.p999),
        format!("{:.1}", base.p999 / ioda.p999),
        format!("{:.1}%", load.extra_reads(run)),
        over_parity(run),
        out_of_turn(run),
        run.broken_contracts.to_string(),
    ]
}

const WINDOW_COLUMNS: [&str; 6] =
    ["window", "amplification", "p99.9, us", "2+ busy", "GC out, ms", "broken"];

fn window_row(run: &Run) -> [String; 6] {
    let name = match run.window_ms {
        Some(ms) if run.variant == "ioda" => format!("{} ms", figure(ms)),
        _ => run.variant.into(),
    };
    let (amplification, p999) =
        (format!("{:.3}", run.write_amplification), figure(run.read_latency_us.p999));
    [
        name,
        amplification,
        p999,
        over_parity(run),
        out_of_turn(run),
        run.broken_contracts.to_string(),
    ]
}

const GUEST_COLUMNS: [&str; 7] =
    ["fio, us", "reads", "p50", "p99", "p99.9", "virtual p99", "virtual p99.9"];

fn guest_row(run: &guest::GuestRun) -> [String; 7] {
    let (fio, model) = (run.read_latency_us, run.in_virtual_time_us);
    let [a, b, c, d, e, f] =
        [fio.count as f64, fio.p50, fio.p99, fio.p999, model.p99, model.p999].map(figure);
    [run.policy.into(), a, b, c, d, e, f]
}

const THROUGHPUT_COLUMNS: [&str; 4] = ["IOPS", "100% reads", "80% reads", "0% reads"];

fn throughput_rows(results: &Results) -> impl Iterator<Item = [String; 4]> {
    let base = results.throughput[0].iops;
    results.throughput.iter().map(move |it| {
        let [a, b, c] =
            [0, 1, 2].map(|mix| format!("{:.0} ({:.2})", it.iops[mix], it.iops[mix] / base[mix]));
        [it.variant.into(), a, b, c]
    })
}

pub(super) fn summary(results: &Results) -> String {
    let kind = if results.loads[0].generated { "generated loads" } else { "the trace" };
    [
        format!("ioda under {kind}\n") + &columns(&OVERVIEW, results.loads.iter().map(overview)),
        columns(&THROUGHPUT_COLUMNS, throughput_rows(results)),
        columns(&WINDOW_COLUMNS, results.windows.iter().map(window_row)),
        columns(&GUEST_COLUMNS, results.guest.iter().map(guest_row)),
    ]
    .join("\n")
}

fn details(page: &mut Page, load: &Comparison, is_first: bool) {
    let kind = if load.generated { "generated, " } else { "" };
    page.heading(&format!("{} ({kind}{})", load.load, load.rate));
    let cdf = |title, names: &[&'static str]| {
        Chart::cdf(title, &Vec::from_iter(names.iter().map(|&name| (name, &load.run(name).reads))))
    };
    page.chart(cdf("Read latency under the array's policies", &POLICIES));
    if is_first {
        page.chart(cdf("Beside other ways to tame GC", &RIVALS));
        let busy =
            Chart::bars("Busy pages in the rows that were read", 1..=4, Axis::linear("% of rows"));
        let shares = |name| load.run(name).busy_share[1..].iter().map(|share| 100.0 * share);
        page.chart(
            ["base", "ioda"].into_iter().fold(busy, |chart, name| chart.bar(name, shares(name))),
        );
    }
    let header = [
        "",
        "p50, µs",
        "p99",
        "p99.9",
        "write p99",
        "extra reads",
        "1 busy",
        "2+ busy",
        "amplification",
    ];
    page.table(
        &header,
        load.runs.iter().map(|run| {
            let reads = run.read_latency_us;
            let latencies =
                [reads.p50, reads.p99, reads.p999, run.write_latency_us.p99].map(figure);
            let rest = [
                format!("{:.1}%", load.extra_reads(run)),
                format!("{:.1}%", 100.0 * run.busy_share[1]),
                over_parity(run),
                format!("{:.2}", run.write_amplification),
            ];
            [run.variant.to_owned()].into_iter().chain(latencies).chain(rest)
        }),
    );
}

pub(super) fn page(drive: &Profile, results: &Results) -> Page {
    let (mut page, first) = (Page::new("IODA: a flash array without GC tails"), &results.loads[0]);
    page.paragraph(&format!(
        "RAID-5 with chunks of 4 KiB over four drives in steady state, in virtual time, with the \
         window of {} ms that the drives compute. The host takes no time. ideal is base with GC that \
         takes none; in synchronised all drives collect in the same windows; preemptive lets \
         commands in between the steps of GC, and suspension also interrupts programs and erases.",
        figure(first.run("ioda").window_ms.unwrap_or(f64::NAN))
    ));
    if first.generated {
        page.warning(&format!(
            "These loads are generated, and are not the paper's traces. They have the mix and the sizes \
             of its Table 3, with Poisson arrivals and uniform addresses. The paper's drives took about \
             {PAPERS_DWPD} drive writes per day under TPCC, far less than Table 3's intervals give, so \
             the rate column says which of the two a run has. Each run starts with the space between \
             the GC watermarks free, so one above about 90 DWPD is a burst that could not go on."
        ));
    } else if first.run("base").collections < 1000 {
        page.warning(
            "The trace writes too little for many collections, so its tails say little of GC.",
        );
    }
    let p999 = |name| figure(first.run(name).read_latency_us.p999);
    page.headline(&[
        ("µs at p99.9, base", p999("base")),
        ("ioda", p999("ioda")),
        ("ideal", p999("ideal")),
    ]);
    page.heading("ioda under each load").table(&OVERVIEW, results.loads.iter().map(overview)).paragraph(
        "Extra reads are the read commands that the drives got beyond base's, counting those that \
         failed fast. 2+ busy is the share of the rows read in which GC held up more pages than there \
         is parity. GC out is the dies' time in GC during other drives' turns. Both are read off the \
         flash, not the array. Broken counts the collections that a drive had to run out of turn.",
    );
    for (number, load) in results.loads.iter().enumerate() {
        details(&mut page, load, number == 0);
    }

    page.heading("Throughput").paragraph(&format!(
        "4 KiB at random, {DEPTH} in flight, with the ratio to base in brackets. Writes at this rate \
         outrun any window, so the drives collect out of turn."
    ));
    let groups = MIXES.map(|reads| format!("{reads}% reads"));
    let shown =
        results.throughput.iter().filter(|it| ["base", "ioda", "proactive"].contains(&it.variant));
    page.chart(shown.fold(Chart::bars("Throughput", groups, Axis::linear("IOPS")), |chart, it| {
        chart.bar(it.variant, it.iops)
    }));
    page.table(&THROUGHPUT_COLUMNS, throughput_rows(results));

    page.heading("The window's length").paragraph(&format!(
        "Generated like TPCC, at {SWEEP_DWPD} DWPD for {SWEEP_SECONDS} s. A longer window lets more \
         garbage gather, until the space runs out and the contract breaks."
    ));
    let fixed = |y: fn(&Run) -> f64| {
        let runs = results.windows.iter().filter(|run| run.variant == "ioda");
        runs.filter_map(move |run| Some((run.window_ms?, y(run))))
    };
    let against_window = |title, y| Chart::lines(title, Axis::log("window, ms"), y).low();
    page.chart(
        against_window("Write amplification", Axis::linear("programmed / written"))
            .line("ioda", fixed(|run| run.write_amplification)),
    );
    page.chart(
        against_window("Reads at p99.9", Axis::log("latency, µs"))
            .line("ioda", fixed(|run| run.read_latency_us.p999)),
    );
    page.table(&WINDOW_COLUMNS, results.windows.iter().map(window_row));

    page.heading("In a guest").paragraph(&guest::describe(&results.guest[0]));
    page.table(&GUEST_COLUMNS, results.guest.iter().map(guest_row));
    page.profile("The drives' profile", drive);
    page
}
