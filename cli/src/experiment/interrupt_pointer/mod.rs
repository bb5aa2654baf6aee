//! Polling, an interrupt for each completion, and the interrupt pointer, against queue depth: the
//! microbenchmarks of Jiang's paper, with the user-space driver in a guest.

mod page;

use anyhow::{Context, ensure};
use flashrig_drive::{Nanos, Shape};
use flashrig_flash::Precondition;
use flashrig_images::Accelerator;
use flashrig_workload::{Limit, Load};
use serde::Serialize;
use serde_json::{Deserializer, Value, json};

use super::guest::in_guest;
use super::{Findings, Setup, profile};

const PROFILE: &str = "optane-p4800x";
const CAPACITY: &str = "1GiB";
/// Emulation costs 100 us or more for each I/O through the kernel, and a real CPU 2 to 5 us. This
/// is the slow end of that range.
const EMULATED_SLOWDOWN: u32 = 20;
const MODES: [&str; 3] = ["poll", "interrupt", "pointer"];
/// The depth at which the modes are compared with the paper.
const DEEPEST: u16 = 64;
/// The length of a run.
const HOST_MILLISECONDS: u32 = 300;

struct Workload {
    name: &'static str,
    is_random: bool,
    bytes: usize,
}

const WORKLOADS: [Workload; 2] = [
    Workload { name: "128 KiB sequential reads", is_random: false, bytes: 128 << 10 },
    Workload { name: "4 KiB random reads", is_random: true, bytes: 4 << 10 },
];

struct Plan {
    slowdown: u32,
    depths: &'static [u16],
    rounds: usize,
    milliseconds: u32,
}

/// Each figure is the median of the rounds.
#[derive(Serialize)]
struct Point {
    wait: &'static str,
    iodepth: u16,
    iops: f64,
    bytes_per_second: f64,
    /// The driver's thread, by the scheduler's accounts.
    cpu_share: f64,
    /// What a neighbour on its core loses, in further runs of the sleeping modes at the deepest.
    core_share: Option<f64>,
    interrupts_per_io: f64,
    median_latency_us: f64,
}

#[derive(Serialize)]
struct Curves {
    workload: &'static str,
    /// At the deepest, in virtual time.
    modelled_iops: f64,
    points: Vec<Point>,
}

impl Curves {
    /// In the order of [`MODES`].
    fn at(&self, depth: u16) -> [&Point; 3] {
        let mut points = self.points.iter().filter(|point| point.iodepth == depth);
        MODES.map(|_| points.next().expect("each mode has run at each depth"))
    }

    /// Polling that falls short of the model shows that the host did not keep up.
    fn warning(&self) -> Option<String> {
        let percent = 100.0 * self.at(DEEPEST)[0].iops / self.modelled_iops;
        (percent < 95.0).then(|| {
            format!(
                "polled {} reached only {percent:.0}% of the drive's modelled rate, so these figures \
                 show a busy host; run it again with two cores free",
                self.workload
            )
        })
    }
}

pub(super) fn run(setup: &Setup) -> anyhow::Result<Findings> {
    let slowdown = if Accelerator::detect()? == Accelerator::Tcg { EMULATED_SLOWDOWN } else { 1 };
    let (depths, rounds): (&[_], _) = match setup.quick {
        true => (&[1, 8, DEEPEST], 1),
        false => (&[1, 2, 4, 8, 16, 32, DEEPEST], 3),
    };
    let plan = Plan { slowdown, depths, rounds, milliseconds: HOST_MILLISECONDS / slowdown };
    let args = format!(
        "--iommu --slowdown {slowdown} --profile {PROFILE} --capacity {CAPACITY} --precondition fill"
    );
    log::info!("running the driver in a guest, with each way to wait at {} depths", depths.len());
    let output = in_guest(&Vec::from_iter(args.split(' ')), &plan.script(setup.seed))?;
    let runs = Deserializer::from_str(&output).into_iter().collect::<Result<Vec<Value>, _>>();
    let runs = runs.context("the guest printed something other than its results")?;
    ensure!(runs.iter().all(|run| run["errors"] == 0), "the drive failed a command");

    let drive = profile(PROFILE, &[("capacity", CAPACITY)])?;
    let (first, second) = runs.split_at(runs.len() / 2);
    let curves = |workload: &Workload, runs| {
        let points = plan.points(runs).context("the guest left out some runs")?;
        let mut load = Load::default();
        load.random = workload.is_random;
        let shape = Shape::new(DEEPEST, workload.bytes);
        load.limit = Limit::Time(Nanos::micros(1000 * u64::from(plan.milliseconds)));
        let modelled_iops = setup.simulate(&drive, Precondition::Fill, shape, load)?.report.iops();
        anyhow::Ok(Curves { workload: workload.name, modelled_iops, points })
    };
    let curves = [curves(&WORKLOADS[0], first)?, curves(&WORKLOADS[1], second)?];
    let warnings = Vec::from_iter(curves.iter().filter_map(Curves::warning));
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    Ok(Findings {
        page: page::page(&plan, &curves, &warnings, &drive),
        summary: page::summary(&curves),
        results: json!({
            "profile": drive.to_toml(),
            "slowdown": slowdown,
            "rounds": rounds,
            "run_seconds": f64::from(plan.milliseconds) / 1e3,
            "workloads": curves,
            "warnings": warnings,
        }),
    })
}

impl Plan {
    fn script(&self, seed: u64) -> String {
        // VFIO would reset the function on each open and close, with a sleep that slowing
        // stretches to seconds. The driver resets the controller itself.
        let mut script = String::from("echo >/sys/class/nvme/nvme0/device/reset_method\n");
        // The rounds are interleaved, so that a change in the host's speed hits all modes alike.
        let list = |depths: &[u16]| {
            Vec::from_iter(depths.repeat(self.rounds).iter().map(u16::to_string)).join(",")
        };
        for Workload { is_random, bytes, .. } in WORKLOADS {
            let rw = if is_random { "randread" } else { "read" };
            let bench = format!(
                "flashrig driver bench /dev/nvme0n1 --json --rw {rw} --bs {bytes} --seed {seed} \
                 --runtime {}ms",
                self.milliseconds
            );
            let (all, deepest) = (list(self.depths), list(&[DEEPEST]));
            script += &format!("{bench} --iodepth {all}\n");
            script +=
                &format!("{bench} --iodepth {deepest} --wait interrupt,pointer --neighbour\n");
        }
        script
    }

    fn points(&self, runs: &[Value]) -> Option<Vec<Point>> {
        let point = |(iodepth, wait): (u16, &'static str)| {
            let median = |has_neighbour: bool, key: &str| {
                let same =
                    runs.iter().filter(|run| run["iodepth"] == iodepth && run["wait"] == wait);
                let same = same.filter(|run| run["core_share"].is_number() == has_neighbour);
                let values = Vec::from_iter(same.filter_map(|run| run.pointer(key)?.as_f64()));
                (values.len() == self.rounds).then(|| super::median(values))
            };
            Some(Point {
                wait,
                iodepth,
                iops: median(false, "/iops")?,
                bytes_per_second: median(false, "/bytes_per_second")?,
                cpu_share: median(false, "/cpu_share")?,
                core_share: median(true, "/core_share"),
                interrupts_per_io: median(false, "/interrupts_per_io")?,
                median_latency_us: median(false, "/read_latency_us/p50")?,
            })
        };
        let all = self.depths.iter().flat_map(|&depth| MODES.map(|mode| (depth, mode)));
        all.map(point).collect()
    }
}
