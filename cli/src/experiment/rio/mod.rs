//! `experiment rio`: ordered writes beside orderless and synchronous ones, and recovery.

mod load;
mod page;
mod processes;

use flashrig_drive::{Clock, Nanos};
use flashrig_firmware::Profile;
use flashrig_ordered::rig::{Crash, Rig};
use flashrig_ordered::{BLOCK, Layout, Member, Volume};
use serde::Serialize;
use serde_json::json;

use self::load::{Load, Mode, Writer};
use super::{Findings, Setup, profile};
use crate::output;

/// Flash with a volatile cache, and Optane.
const PROFILES: [&str; 2] = ["970-pro", "optane-p4800x"];
const CAPACITY: (&str, &str) = ("capacity", "4GiB");
/// In each direction. The paper puts a persistent RDMA write at more than 4 µs.
const NETWORK_DELAY: Nanos = Nanos::micros(2);
const ONE: Load = Load { threads: 1, write_bytes: BLOCK, batch: 1 };
/// That of the paper's recovery test, which has four drives.
const CRASHED: Load = Load { threads: 36, ..ONE };

struct Plan {
    threads: &'static [u16],
    write_kib: &'static [usize],
    batches: &'static [usize],
    virtual_ms: u64,
    crashes: u64,
    real_ms: u64,
    real_rounds: u64,
}

const FULL: Plan = Plan {
    threads: &[1, 2, 4, 8, 12],
    write_kib: &[4, 8, 16, 32, 64],
    batches: &[1, 2, 4, 8, 16],
    virtual_ms: 50,
    crashes: 30,
    real_ms: 200,
    real_rounds: 7,
};

const QUICK: Plan = Plan {
    threads: &[1, 12],
    write_kib: &[4, 64],
    batches: &[1, 16],
    virtual_ms: 8,
    crashes: 2,
    real_ms: 150,
    real_rounds: 1,
};

/// One run in virtual time.
#[derive(Serialize)]
struct Point {
    profile: &'static str,
    targets: usize,
    #[serde(flatten)]
    load: Load,
    mode: Mode,
    bytes_per_second: f64,
    commands_per_mib: f64,
}

/// Recoveries after all of four drives and their initiator have lost power.
#[derive(Serialize)]
struct Recoveries {
    profile: &'static str,
    clock: &'static str,
    milliseconds: Vec<f64>,
    erased_blocks: Vec<u64>,
}

impl Recoveries {
    fn new(profile: &'static str, clock: &'static str) -> Self {
        Self { profile, clock, milliseconds: Vec::new(), erased_blocks: Vec::new() }
    }

    /// Recovers a volume, and notes what that took.
    fn add(
        &mut self,
        drives: Vec<Member>,
        clock: impl Clock + Send + 'static,
    ) -> anyhow::Result<Volume> {
        let (volume, recovery) = Volume::setup(drives, clock)?;
        let erased = recovery.streams.iter().flat_map(|stream| &stream.erased);
        self.erased_blocks.push(erased.map(|it| it.end - it.start).sum::<u64>() / BLOCK as u64);
        self.milliseconds.push(recovery.took.0 as f64 / 1e6);
        Ok(volume)
    }
}

impl Plan {
    /// Each varies one thing of [`ONE`], and says by how much.
    fn sweeps(&self) -> [(&'static str, Vec<(f64, Load)>); 3] {
        let threads = self.threads.iter().map(|&threads| (threads.into(), Load { threads, ..ONE }));
        let size = |&kib: &usize| (kib as f64, Load { write_bytes: kib << 10, ..ONE });
        let batch = |&batch: &usize| (batch as f64, Load { batch, ..ONE });
        [
            ("threads", threads.collect()),
            ("write size, KiB", self.write_kib.iter().map(size).collect()),
            ("batch size", self.batches.iter().map(batch).collect()),
        ]
    }
}

/// With the paper's stripe.
fn format(drives: Vec<Member>, clock: impl Clock + Send + 'static) -> anyhow::Result<Volume> {
    let mut layout = Layout::default();
    (layout.streams, layout.stripe) = (CRASHED.threads, BLOCK as u32);
    Ok(Volume::format(drives, clock, layout)?)
}

fn throughputs(plan: &Plan, drives: &[Profile], seed: u64) -> anyhow::Result<Vec<Point>> {
    let varied = plan.sweeps().into_iter().flat_map(|(_, loads)| loads).map(|(_, load)| load);
    let loads = Vec::from_iter([ONE].into_iter().chain(varied.filter(|&load| load != ONE)));
    let (mut points, mut progress) = (Vec::new(), output::progress("virtual time".into()));
    let total = PROFILES.len() * 2 * loads.len() * Mode::ALL.len();
    for (&profile, drive) in PROFILES.iter().zip(drives) {
        for (targets, &load) in [1, 2].into_iter().flat_map(|n| loads.iter().map(move |l| (n, l))) {
            for mode in Mode::ALL {
                let rig = Rig::new(drive, targets, NETWORK_DELAY)?;
                let mut volume = format(rig.connect(), rig.clock())?;
                let writer = Writer::new(&mut volume, mode, load, seed);
                let written = writer.run(Nanos::micros(plan.virtual_ms * 1000))?;
                let bytes_per_second = written.bytes as f64 * 1e9 / written.time.0 as f64;
                let commands_per_mib = written.commands_per_mib();
                points.push(Point {
                    profile,
                    targets,
                    load,
                    mode,
                    bytes_per_second,
                    commands_per_mib,
                });
                progress(points.len() as u64, total as u64);
            }
        }
    }
    Ok(points)
}

fn recoveries(
    plan: &Plan,
    name: &'static str,
    drive: &Profile,
    seed: u64,
) -> anyhow::Result<Recoveries> {
    let (mut recoveries, mut random) =
        (Recoveries::new(name, "virtual"), fastrand::Rng::with_seed(seed));
    for _ in 0..plan.crashes {
        let rig = Rig::new(drive, 4, NETWORK_DELAY)?;
        let mut volume = format(rig.connect(), rig.clock())?;
        let until_crash = Nanos::micros(random.u64(2000..plan.virtual_ms * 1000));
        Writer::new(&mut volume, Mode::Rio, CRASHED, random.u64(..)).write_for(until_crash)?;
        rig.crash(Crash::All, random.u64(..));
        recoveries.add(rig.connect(), rig.clock())?;
    }
    Ok(recoveries)
}

pub(super) fn run(setup: &Setup) -> anyhow::Result<Findings> {
    let plan = if setup.quick { &QUICK } else { &FULL };
    let drives = PROFILES.map(|name| profile(name, &[CAPACITY]));
    let drives = drives.into_iter().collect::<anyhow::Result<Vec<_>>>()?;
    let points = throughputs(plan, &drives, setup.seed)?;
    let recover = |(&name, drive)| recoveries(plan, name, drive, setup.seed);
    let mut recovered =
        PROFILES.iter().zip(&drives).map(recover).collect::<anyhow::Result<Vec<_>>>()?;
    recovered.push(processes::recoveries(plan, setup.seed)?);
    let costs = processes::costs(plan, setup.seed)?;

    let results = json!({
        "network_delay_us": NETWORK_DELAY.0 as f64 / 1e3,
        "virtual_ms": plan.virtual_ms,
        "throughput": points,
        "cpu": costs,
        "recovery": recovered,
    });
    let figures = page::Figures { plan, points: &points, costs: &costs, recoveries: &recovered };
    Ok(Findings { results, page: figures.page(&drives), summary: figures.summary() })
}
