//! The same loads from fio, in a slowed guest with a CPU and so a queue for each thread.

use anyhow::{Context, ensure};

use super::plan::{ALONE, ANTAGONISTS, CAPACITY, Case, PROFILE, Run, Runs, SHARES, Scheduler};
use crate::experiment::guest::in_guest;
use crate::experiment::{Setup, profile};

/// Emulated CPUs fill the drive, even through ublk, only if it is 200 times slower. fio's own pauses
/// would then take minutes, so the guest's clock is slowed by one factor and the drive by both.
pub(super) const SLOWDOWN: u32 = 20;
pub(super) const STRETCH: u32 = 10;
const CPUS: &str = "3";

/// Writes would change the drive for the runs that follow.
fn cases() -> impl Iterator<Item = &'static Case> + Clone {
    let reading = ANTAGONISTS.iter().filter(|case| case.flows.iter().all(|flow| !flow.writes));
    SHARES.iter().chain([&ALONE]).chain(reading)
}

/// The profile's keys that time a read, stretched.
fn stretched() -> anyhow::Result<Vec<String>> {
    let timing = profile(PROFILE, &[])?.flash().timing.clone();
    let times = [
        ("nand.read", timing.read),
        ("nand.transfer", timing.transfer),
        ("firmware.command", timing.command),
        ("firmware.read_delay", timing.read_delay),
    ];
    let times = times.map(|(key, time)| format!("--set={key}={}ns", (time * STRETCH).0));
    let link = timing
        .link_bandwidth
        .map(|it| format!("--set=link.bandwidth={}B/s", it / u64::from(STRETCH)));
    Ok(times.into_iter().chain(link).collect())
}

/// The script has functions for each scheduler, by its name.
fn boot(schedulers: &[Scheduler], more_args: &[&str], setup: &Setup) -> anyhow::Result<Runs> {
    let (mut script, mut planned) = (include_str!("guest.sh").to_owned(), Vec::new());
    for &scheduler in schedulers {
        script += &format!("use_{}\n", scheduler.name());
        for case in cases() {
            let (mut jobs, mut cpus) = (String::new(), 0..);
            for (id, flow) in case.flows.iter().enumerate() {
                script += &format!("weigh_{} {id} {}\n", scheduler.name(), flow.weight);
                for cpu in cpus.by_ref().take(flow.threads) {
                    jobs += &format!(" {id}:{cpu}:{}:{}", flow.kib, flow.iodepth);
                }
            }
            // A light flow needs longer for as steady a mean.
            let seconds = if case.flows[0].is_light() { 0.5 } else { 0.2 };
            let seconds = if setup.quick { seconds / 2.0 } else { seconds };
            script += &format!("measure {seconds} {}{jobs}\n", setup.seed % (1 << 32));
            planned.push((case, scheduler));
        }
    }
    let (slowdown, stretched) = (SLOWDOWN.to_string(), stretched()?);
    let mut args = vec!["--profile", PROFILE, "--capacity", CAPACITY, "--precondition", "fill"];
    args.extend(["--slowdown", &slowdown, "--cpus", CPUS]);
    args.extend(stretched.iter().map(String::as_str).chain(more_args.iter().copied()));
    let output = in_guest(&args, &script)?;

    let (settings, rates): (Vec<_>, Vec<_>) = output.lines().partition(|it| it.starts_with('{'));
    ensure!(rates.len() == planned.len(), "the guest printed:\n{output}");
    let run = |((case, scheduler), line): ((&'static Case, _), &str)| {
        let rates: Vec<f64> =
            serde_json::from_str(line).with_context(|| format!("fio gave {line}"))?;
        ensure!(rates.len() == case.flows.len(), "fio gave {line} for {}", case.name);
        Ok(Run {
            case,
            scheduler,
            rates: rates.iter().map(|rate| rate * f64::from(STRETCH)).collect(),
        })
    };
    Ok(Runs {
        settings: serde_json::from_str(settings.first().unwrap_or(&"null"))?,
        runs: planned.into_iter().zip(rates).map(run).collect::<anyhow::Result<_>>()?,
    })
}

pub(super) fn run(setup: &Setup) -> anyhow::Result<Runs> {
    log::info!("running fio in three slowed guests, which takes minutes");
    let mut all = boot(&[Scheduler::None, Scheduler::Bfq], &[], setup)?;
    let Runs { settings, runs } = boot(&[Scheduler::Mqfq], &[], setup)?;
    all.runs.extend(runs);
    all.runs.extend(
        boot(&[Scheduler::Firmware], &["--hints", "--set=arbitration.policy=fair"], setup)?.runs,
    );
    Ok(Runs { settings, ..all })
}
