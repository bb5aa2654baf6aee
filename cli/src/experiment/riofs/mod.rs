//! `experiment riofs`: fsync, a mail server and RocksDB on RioFS and ext4, in a slowed guest.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use super::guest::in_guest;
use super::{Findings, Setup, median, profile};
use crate::report::{Axis, Chart, Page, columns, figure};

const PROFILE: &str = "970-pro";
/// Brings the emulated CPU's time for a FUSE request near that of a real one.
const SLOWDOWN: &str = "40";
/// As the script calls them, and as the report does.
const SYSTEMS: [(&str, &str); 3] = [("rio", "Rio"), ("sync", "synchronous"), ("ext4", "ext4")];

struct Workload {
    name: &'static str,
    title: &'static str,
    unit: &'static str,
    /// With --quick, only the first and the last.
    threads: &'static [u16],
    /// The paper's RioFS over ext4.
    paper: f64,
}

const WORKLOADS: [Workload; 3] = [
    Workload {
        name: "append",
        title: "4 KiB append with fsync",
        unit: "fsyncs a second",
        threads: &[1, 2, 4, 8, 16],
        paper: 3.0,
    },
    Workload {
        name: "mail",
        title: "Mail server",
        unit: "operations a second",
        threads: &[1, 4, 16],
        paper: 2.3,
    },
    Workload {
        name: "fillsync",
        title: "RocksDB fillsync",
        unit: "writes a second",
        threads: &[1, 4, 16],
        paper: 1.9,
    },
];

const DIFFERENCES: &str = "The paper's RioFS is a patched ext4 in the kernel, on an Optane drive \
    over RDMA, with a core for each thread. Here the drive is local flash with a volatile cache, so \
    flushes set the pace, and the threads share one CPU with the FUSE server. The synchronous mode is \
    the like-for-like baseline: the same writes, with a wait and a flush after each of the three \
    groups. ext4 needs two flushes for a commit, and one commit serves all threads that wait.";

impl Workload {
    fn threads(&self, is_quick: bool) -> Vec<u16> {
        let last = self.threads.len() - 1;
        if is_quick { vec![self.threads[0], self.threads[last]] } else { self.threads.into() }
    }
}

/// The samples of each system, measure and count of threads.
struct Samples<'a>(BTreeMap<(&'a str, &'a str, u16), Vec<f64>>);

impl<'a> Samples<'a> {
    fn parse(output: &'a str) -> anyhow::Result<Self> {
        let mut samples = BTreeMap::<_, Vec<_>>::new();
        for line in output.lines() {
            let parse = || {
                let [system, measure, threads, value] = Vec::from_iter(line.split(' '))[..] else {
                    return None;
                };
                Some(((system, measure, threads.parse().ok()?), value.parse().ok()?))
            };
            let (key, value) = parse().with_context(|| format!("the guest printed {line:?}"))?;
            samples.entry(key).or_default().push(value);
        }
        Ok(Self(samples))
    }

    /// A median for each system.
    fn medians(&self, measure: &str, threads: u16) -> anyhow::Result<[f64; 3]> {
        let own = |system| self.0.get(&(system, measure, threads)).into_iter().flatten().copied();
        let medians = SYSTEMS.map(|(system, _)| median(own(system)));
        ensure!(medians.iter().all(|&it| it > 0.0), "the guest gave no {measure} for {threads}");
        Ok(medians)
    }
}

fn script(Setup { quick, seed }: &Setup) -> String {
    let [append, mail, fillsync] = WORKLOADS.map(|workload| {
        Vec::from_iter(workload.threads(*quick).iter().map(u16::to_string)).join(" ")
    });
    let (rounds, seed) = (if *quick { 1 } else { 3 }, *seed as u32);
    let round = SYSTEMS.map(|(system, _)| format!("measure {system}\n")).concat();
    format!(
        "{}\nworkloads() {{\n append 50 {append}\n mail 50 {seed} {mail}\n \
         fillsync 50 {seed} {fillsync}\n}}\n{}",
        include_str!("guest.sh"),
        round.repeat(rounds)
    )
}

fn by_system(figures: [f64; 3]) -> Value {
    SYSTEMS.iter().map(|system| system.0).zip(figures).collect()
}

pub(super) fn run(setup: &Setup) -> anyhow::Result<Findings> {
    log::info!("running fio, a mail server and RocksDB in a slowed guest, which takes minutes");
    let args = ["--profile", PROFILE, "--capacity", "2GiB", "--slowdown", SLOWDOWN];
    let output = in_guest(&args, &script(setup))?;
    let samples = Samples::parse(&output)?;

    let mut page = Page::new("RioFS");
    page.paragraph(&format!(
        "RioFS with Rio's ordering, RioFS with synchronous writes and flushes, and ext4, each new on \
         the same {PROFILE} drive, in a guest with one CPU that is slowed {SLOWDOWN} times. Figures \
         are medians of three runs, or single runs with --quick."
    ));
    page.paragraph(DIFFERENCES);
    let header = ["Threads", "Rio", "synchronous", "ext4", "Rio/sync", "Rio/ext4"];
    let (mut summary, mut runs) = (String::new(), Vec::new());
    for workload @ Workload { name, title, unit, paper, .. } in &WORKLOADS {
        let threads = workload.threads(setup.quick).into_iter();
        let rows = threads.map(|threads| Ok((threads, samples.medians(name, threads)?)));
        let rows = rows.collect::<anyhow::Result<Vec<_>>>()?;
        let cells = rows.iter().map(|&(threads, [rio, sync, ext4])| {
            let [over_sync, over_ext4] = [sync, ext4].map(|other| format!("{:.2}x", rio / other));
            [threads.to_string(), figure(rio), figure(sync), figure(ext4), over_sync, over_ext4]
        });
        let about = format!("{title}, in {unit}. The paper has {paper:.1}x over ext4.");
        summary += &format!("{about}\n{}", columns(&header, cells.clone()));

        let chart = Chart::lines(title, Axis::log("threads"), Axis::linear(unit));
        let chart = SYSTEMS.iter().enumerate().fold(chart, |chart, (column, (_, label))| {
            chart
                .line(label, rows.iter().map(|(threads, rates)| ((*threads).into(), rates[column])))
        });
        page.heading(title).paragraph(&about).table(&header, cells).chart(chart.low());
        runs.extend(rows.iter().map(|&(threads, rates @ [rio, sync, ext4])| {
            json!({
                "workload": name, "threads": threads, "per_second": by_system(rates),
                "rio_over_sync": rio / sync, "rio_over_ext4": rio / ext4, "paper_over_ext4": paper,
            })
        }));
    }

    let (mut latencies, mut cells) = (Vec::new(), Vec::new());
    for threads in WORKLOADS[0].threads(setup.quick) {
        let mean = samples.medians("fsync_mean", threads)?;
        let p99 = samples.medians("fsync_p99", threads)?;
        latencies.push(json!({"threads": threads, "mean": by_system(mean), "p99": by_system(p99)}));
        let both = mean.iter().zip(p99).map(|(&mean, p99)| [mean, p99].map(figure).join(" / "));
        cells.push(Vec::from_iter([threads.to_string()].into_iter().chain(both)));
    }
    page.heading("Time of an fsync after an append, in µs: mean / 99th percentile");
    page.table(&header[..4], cells);

    let [through_fuse, _, in_kernel] = samples.medians("statfs", 1)?;
    let round_trip = through_fuse - in_kernel;
    let share = 2.0 * round_trip * samples.medians("append", 1)?[0] / 1e4;
    let cost = format!(
        "A FUSE round trip costs {round_trip:.1} us, by statfs on RioFS and on ext4. An append with \
         fsync makes two, which are {share:.0}% of its time with one thread."
    );
    page.heading("What FUSE costs").paragraph(&cost).profile(PROFILE, &profile(PROFILE, &[])?);
    let results = json!({
        "profile": PROFILE, "runs": runs, "fsync_latency_us": latencies, "fuse_round_trip_us": round_trip,
    });
    Ok(Findings { results, page, summary: format!("{summary}{cost}\n") })
}
