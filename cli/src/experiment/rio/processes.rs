//! The runs in real time, against firmware processes over NVMe/TCP on loopback.

use std::fs;

use anyhow::Context;
use clap::Parser;
use flashrig_drive::{Nanos, RealClock};
use flashrig_images::RunDir;
use flashrig_ordered::{Member, open_drive};
use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;

use super::load::{Load, Mode, Writer};
use super::{CAPACITY, CRASHED, ONE, PROFILES, Plan, Recoveries, format};
use crate::attachments::strings;
use crate::control::Action;
use crate::control::client::ask;
use crate::drives::DriveOptions;
use crate::experiment::median;
use crate::firmware_process::{FirmwareProcess, joined};
use crate::output;

/// A firmware process polls while a host waits. With no media delay, that time is work.
const COSTED: [&str; 2] = ["ram", "512MiB"];
pub(super) const BATCHES: [usize; 3] = [1, 4, 16];

#[derive(Parser)]
struct Options {
    #[command(flatten)]
    drive: DriveOptions,
}

struct Target {
    process: FirmwareProcess,
    dir: RunDir,
}

impl Target {
    fn start([profile, capacity]: [&str; 2], drives: u8) -> anyhow::Result<Self> {
        let (drives, dir) = (drives.to_string(), RunDir::new()?);
        let words = ["", "--profile", profile, "--capacity", capacity, "--drives", &drives];
        let Options { drive } = Options::try_parse_from(words)?;
        let args = ["--tcp=0".into(), joined("--control=", &dir.join("control"))];
        let process = FirmwareProcess::start(&dir, &drive, &drive.profile()?, &args, || Ok(()))?;
        Ok(Self { process, dir })
    }

    /// Of all its threads, in seconds.
    fn cpu_time(&self) -> anyhow::Result<f64> {
        let mut nanos = 0;
        for thread in fs::read_dir(format!("/proc/{}/task", self.process.pid()))? {
            let text = fs::read_to_string(thread?.path().join("schedstat"))?;
            nanos += text.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
        Ok(nanos as f64 / 1e9)
    }
}

fn connect(targets: &[Target]) -> anyhow::Result<Vec<Member>> {
    let names = targets.iter().map(|target| &target.process.facts).flat_map(|facts| {
        strings(&facts["subsystems"]).map(|nqn| format!("tcp://127.0.0.1:{}/{nqn}", facts["port"]))
    });
    names.map(|name| Ok(open_drive(&name)?)).collect()
}

/// The initiator's, and that of all targets.
fn cpu_times(targets: &[Target]) -> anyhow::Result<[f64; 2]> {
    let own = clock_gettime(ClockId::ThreadCPUTime);
    let others: anyhow::Result<f64> = targets.iter().map(Target::cpu_time).sum();
    let others = others.context("cannot read a firmware process's CPU time")?;
    Ok([own.tv_sec as f64 + own.tv_nsec as f64 / 1e9, others])
}

/// The medians of the rounds.
#[derive(Serialize)]
pub(super) struct Cost {
    pub(super) targets: usize,
    pub(super) batch: usize,
    pub(super) mode: Mode,
    pub(super) bytes_per_second: f64,
    pub(super) commands_per_mib: f64,
    pub(super) bytes_per_initiator_cpu_second: f64,
    pub(super) bytes_per_target_cpu_second: f64,
    pub(super) bytes_per_cpu_second: f64,
}

pub(super) fn costs(plan: &Plan, seed: u64) -> anyhow::Result<Vec<Cost>> {
    let cases = Vec::from_iter(BATCHES.iter().flat_map(|&batch| Mode::ALL.map(|m| (batch, m))));
    let (mut costs, mut progress) = (Vec::new(), output::progress("real time".into()));
    let duration = Nanos::micros(plan.real_ms * 1000);
    for count in [1, 2] {
        let targets = (0..count).map(|_| Target::start(COSTED, 1));
        let targets = targets.collect::<anyhow::Result<Vec<_>>>()?;
        let mut volume = format(connect(&targets)?, RealClock::default())?;
        // A page's first write costs the firmware a fault, in whichever run comes first.
        let warm_up = Load { batch: 32, ..ONE };
        Writer::new(&mut volume, Mode::Rio, warm_up, seed).run(duration * 4)?;

        let mut samples = vec![Vec::new(); cases.len()];
        for round in 0..plan.real_rounds {
            for (&(batch, mode), samples) in cases.iter().zip(&mut samples) {
                let writer = Writer::new(&mut volume, mode, Load { batch, ..ONE }, seed ^ round);
                let (before, written) = (cpu_times(&targets)?, writer.run(duration)?);
                let [own, others] = cpu_times(&targets)?;
                let (own, others) = (own - before[0], others - before[1]);
                let times = [written.time.0 as f64 / 1e9, own, others, own + others];
                samples
                    .push((written.commands_per_mib(), times.map(|it| written.bytes as f64 / it)));
            }
            progress((count as u64 - 1) * plan.real_rounds + round + 1, 2 * plan.real_rounds);
        }
        for (&(batch, mode), samples) in cases.iter().zip(samples) {
            let rate = |index: usize| median(samples.iter().map(|(_, rates)| rates[index]));
            costs.push(Cost {
                targets: count,
                batch,
                mode,
                bytes_per_second: rate(0),
                commands_per_mib: median(samples.iter().map(|&(commands, _)| commands)),
                bytes_per_initiator_cpu_second: rate(1),
                bytes_per_target_cpu_second: rate(2),
                bytes_per_cpu_second: rate(3),
            });
        }
    }
    Ok(costs)
}

/// As in the paper, two targets with two drives each.
pub(super) fn recoveries(plan: &Plan, seed: u64) -> anyhow::Result<Recoveries> {
    let flash = [PROFILES[0], CAPACITY.1];
    let targets = [Target::start(flash, 2)?, Target::start(flash, 2)?];
    let mut volume = format(connect(&targets)?, RealClock::default())?;
    let (mut recoveries, mut random) =
        (Recoveries::new(PROFILES[0], "real"), fastrand::Rng::with_seed(seed));
    for _ in 0..plan.crashes {
        let until_crash = Nanos::micros(random.u64(20_000..100_000));
        Writer::new(&mut volume, Mode::Rio, CRASHED, random.u64(..)).write_for(until_crash)?;
        for target in &targets {
            ask(&target.dir.join("control"), None, Action::PowerCut { seed: None })?;
        }
        volume = recoveries.add(connect(&targets)?, RealClock::default())?;
    }
    Ok(recoveries)
}
