//! The experiment's figures beside the paper's, as text and as a page.

use flashrig_firmware::Profile;

use super::load::{Load, Mode, WINDOW};
use super::processes::{BATCHES, Cost};
use super::{NETWORK_DELAY, ONE, PROFILES, Plan, Point, Recoveries};
use crate::report::{Axis, Chart, Page, columns, figure};

const COMPARED: [&str; 3] = ["", "paper", "here"];

pub(super) struct Figures<'a> {
    pub(super) plan: &'a Plan,
    pub(super) points: &'a [Point],
    pub(super) costs: &'a [Cost],
    pub(super) recoveries: &'a [Recoveries],
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

impl Figures<'_> {
    fn rate(&self, profile: &str, targets: usize, load: Load, mode: Mode) -> f64 {
        let key = (profile, targets, load, mode);
        let point = self.points.iter().find(|it| (it.profile, it.targets, it.load, it.mode) == key);
        point.map_or(f64::NAN, |point| point.bytes_per_second)
    }

    fn cost(&self, targets: usize, batch: usize, mode: Mode, of: fn(&Cost) -> f64) -> f64 {
        let key = (targets, batch, mode);
        self.costs.iter().find(|it| (it.targets, it.batch, it.mode) == key).map_or(f64::NAN, of)
    }

    fn comparisons(&self) -> Vec<[String; 3]> {
        let mut rows = Vec::new();
        let mut add = |what: String, paper: &str, here: f64| {
            rows.push([what, paper.into(), format!("{here:.2}")]);
        };
        for (profile, paper) in PROFILES.into_iter().zip([["about 100", "2.8"], ["9.4", "3.3"]]) {
            let gain = |targets, load, over| {
                self.rate(profile, targets, load, Mode::Rio)
                    / self.rate(profile, targets, load, over)
            };
            let runs = self.points.iter().filter(|point| point.profile == profile);
            let shares = runs.map(|point| gain(point.targets, point.load, Mode::Orderless));
            let least = shares.fold(f64::INFINITY, f64::min);
            add(format!("{profile}: Rio / orderless, worst run"), "close to 1", least);
            for (over, paper) in [Mode::Synchronous, Mode::Horae].into_iter().zip(paper) {
                let what = format!("{profile}: Rio / {}", over.name());
                add(format!("{what}, 1 thread"), "-", gain(1, ONE, over));
                let gains =
                    self.plan.threads.iter().map(|&threads| gain(1, Load { threads, ..ONE }, over));
                add(format!("{what}, mean over threads"), paper, mean(&Vec::from_iter(gains)));
            }
        }
        for batch in &BATCHES[1..] {
            let gain = |of| {
                self.cost(1, *batch, Mode::Rio, of) / self.cost(1, *batch, Mode::RioUnmerged, of)
            };
            let what = format!("batches of {batch}, merged / unmerged");
            add(format!("{what}: commands"), "fewer", gain(|it| it.commands_per_mib));
            add(format!("{what}: CPU per byte"), "less", 1.0 / gain(|it| it.bytes_per_cpu_second));
        }
        for Recoveries { profile, clock, milliseconds, .. } in self.recoveries {
            let what = format!("{profile}: recovery in {clock} time, ms");
            add(format!("{what}, mean"), "180", mean(milliseconds));
            add(format!("{what}, worst"), "-", milliseconds.iter().copied().fold(0.0, f64::max));
        }
        rows
    }

    pub(super) fn summary(&self) -> String {
        columns(&COMPARED, self.comparisons())
    }

    pub(super) fn page(&self, drives: &[Profile]) -> Page {
        let Plan { virtual_ms, crashes, real_ms, real_rounds, .. } = self.plan;
        let mut page = Page::new("Rio: ordered writes");
        page.paragraph(&format!(
            "Each thread writes batches of consecutive requests to random places, with up to \
             {WINDOW} batches under way. Each request is a group, and a target is one empty drive. \
             The stripe is 4 KiB. Synchronous writing waits for each write and its flush. HORAE \
             waits for a command that stores a record in the PMR before each request, and then \
             writes a batch as orderless writing does, merged. A run ends when all is durable."
        ));
        page.heading("Beside the paper").table(&COMPARED, self.comparisons());
        page.paragraph(&format!(
            "In virtual time a run starts batches for {virtual_ms} ms. The network takes {} us each \
             way and has no limit of bandwidth, and an access to the PMR takes 0.6 us. Hosts take no \
             time, so one thread saturates any drive unless it waits, and merging gains only what \
             the drive spends on a command. The paper's threads also pay for Linux and RDMA, which \
             keeps HORAE behind for more of them.",
            NETWORK_DELAY.0 / 1000
        ));
        for (profile, targets) in PROFILES.into_iter().flat_map(|name| [(name, 1), (name, 2)]) {
            page.heading(&format!("{profile}, {}", ["one target", "two targets"][targets - 1]));
            for (varied, loads) in self.plan.sweeps() {
                let chart =
                    Chart::lines(&format!("By {varied}"), Axis::log(varied), Axis::linear("MB/s"));
                page.chart(Mode::ALL.into_iter().fold(chart.low(), |chart, mode| {
                    let rate = |&(x, load): &(f64, Load)| {
                        (x, self.rate(profile, targets, load, mode) / 1e6)
                    };
                    chart.line(mode.name(), loads.iter().map(rate))
                }));
            }
        }

        page.heading("Throughput per CPU second").paragraph(&format!(
            "One thread writes 4 KiB requests over NVMe/TCP on loopback, to firmware processes with \
             the profile ram. Each figure is the median of {real_rounds} × {real_ms} ms. A target \
             polls while its host waits, so its time is all work only in the runs that keep it busy, \
             and only if the machine has a core for each busy thread: three with one target."
        ));
        let groups = BATCHES.map(|batch| format!("batch of {batch}"));
        let chart =
            Chart::bars("One target and its initiator", groups, Axis::linear("MB per CPU second"));
        page.chart(Mode::ALL.into_iter().fold(chart.low(), |chart, mode| {
            let rate = |batch| self.cost(1, batch, mode, |it| it.bytes_per_cpu_second / 1e6);
            chart.bar(mode.name(), BATCHES.map(rate))
        }));
        let row = |it: &Cost| {
            let figures = [
                it.targets as f64,
                it.batch as f64,
                it.commands_per_mib,
                it.bytes_per_second / 1e6,
                it.bytes_per_initiator_cpu_second / 1e6,
                it.bytes_per_target_cpu_second / 1e6,
            ];
            std::iter::once(it.mode.name().to_owned()).chain(figures.map(figure))
        };
        let header = [
            "",
            "targets",
            "batch",
            "commands per MiB",
            "MB/s",
            "MB per initiator second",
            "MB per target second",
        ];
        page.table(&header, self.costs.iter().map(row));

        page.heading("Recovery").paragraph(&format!(
            "36 streams write to four drives without flushing, until all lose power, {crashes} times. \
             The time runs from the first command on the new connections to the last completion. It \
             includes each drive's scan of its log, but not the rebuilding of its map."
        ));
        let row = |it: &Recoveries| {
            let erased = Vec::from_iter(it.erased_blocks.iter().map(|&blocks| blocks as f64));
            [
                it.profile.into(),
                it.clock.into(),
                figure(mean(&it.milliseconds)),
                figure(mean(&erased)),
            ]
        };
        page.table(
            &["drives", "clock", "mean, ms", "blocks erased"],
            self.recoveries.iter().map(row),
        );
        PROFILES.iter().zip(drives).for_each(|(name, drive)| _ = page.profile(name, drive));
        page
    }
}
