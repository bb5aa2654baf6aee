//! The same loads from fio, in a slowed guest with a CPU and so a queue for each thread.

use anyhow::{Context, ensure};

use super::plan::{ALONE, ANTAGONISTS, CAPACITY, Case, PROFILE, Run, Runs, SHARES, Scheduler};
use crate::experiment::Setup;
use crate::experiment::guest::in_guest;

/// So that emulated CPUs can fill the drive, even through ublk.
pub(super) const SLOWDOWN: &str = "200";
const CPUS: &str = "3";

/// Writes would change the drive for the runs that follow.
fn cases() -> impl Iterator<Item = &'static Case> + Clone {
    let reading = ANTAGONISTS.iter().filter(|case| case.flows.iter().all(|flow| !flow.writes));
    SHARES.iter().chain([&ALONE]).chain(reading)
}

/// A scheduler, and the commands that put it in place, weigh a flow, and take it away.
struct Stage(Scheduler, [&'static str; 3]);

const PLAIN_DRIVE: &[Stage] = &[
    Stage(Scheduler::Mqfq, ["probed", "weigh_mqfq", "down"]),
    Stage(Scheduler::MqfqUnsheltered, ["unsheltered", "weigh_mqfq", "down"]),
    Stage(Scheduler::None, ["echo none >/sys/block/nvme0n1/queue/scheduler", "weigh_none", ""]),
    Stage(Scheduler::Bfq, ["use_bfq", "weigh_bfq", ""]),
];
const FAIR_DRIVE: &[Stage] = &[Stage(Scheduler::Firmware, ["", "weigh_firmware", ""])];

fn boot(stages: &[Stage], more_args: &[&str], setup: &Setup) -> anyhow::Result<Runs> {
    let (mut script, mut planned) = (include_str!("guest.sh").to_owned(), Vec::new());
    for &Stage(scheduler, [start, weigh, end]) in stages {
        script += &format!("{start}\n");
        for case in cases() {
            // A shelter changes nothing among backlogged flows.
            if scheduler == Scheduler::MqfqUnsheltered && !case.flows[0].is_light() {
                continue;
            }
            let (mut jobs, mut cpus) = (String::new(), 0..);
            for (id, flow) in case.flows.iter().enumerate() {
                script += &format!("{weigh} {id} {}\n", flow.weight);
                for cpu in cpus.by_ref().take(flow.threads) {
                    jobs += &format!(" {id}:{cpu}:{}:{}", flow.kib, flow.iodepth);
                }
            }
            let milliseconds = if setup.quick { 20 } else { 100 };
            script += &format!("measure {milliseconds} {}{jobs}\n", setup.seed % (1 << 32));
            planned.push((case, scheduler));
        }
        script += &format!("{end}\n");
    }
    let drive = ["--profile", PROFILE, "--capacity", CAPACITY, "--precondition", "fill"];
    let args = [&drive[..], &["--slowdown", SLOWDOWN, "--cpus", CPUS], more_args].concat();
    let output = in_guest(&args, &script)?;

    let (settings, rates): (Vec<_>, Vec<_>) = output.lines().partition(|it| it.starts_with('{'));
    ensure!(rates.len() == planned.len(), "the guest printed:\n{output}");
    let run = |((case, scheduler), line): ((&'static Case, _), &str)| {
        let rates: Vec<f64> =
            serde_json::from_str(line).with_context(|| format!("fio gave {line}"))?;
        ensure!(rates.len() == case.flows.len(), "fio gave {line} for {}", case.name);
        Ok(Run { case, scheduler, rates })
    };
    Ok(Runs {
        settings: serde_json::from_str(settings.first().unwrap_or(&"null"))?,
        runs: planned.into_iter().zip(rates).map(run).collect::<anyhow::Result<_>>()?,
    })
}

pub(super) fn run(setup: &Setup) -> anyhow::Result<Runs> {
    log::info!("running fio in two slowed guests, which takes minutes");
    let mut all = boot(PLAIN_DRIVE, &[], setup)?;
    all.runs
        .extend(boot(FAIR_DRIVE, &["--hints", "--set", "arbitration.policy=fair"], setup)?.runs);
    Ok(all)
}
