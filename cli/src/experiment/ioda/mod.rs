//! IODA's evaluation: an array of four drives under each way to deal with garbage collection.

mod guest;
mod loads;
mod measure;
mod page;
mod rig;

use std::sync::Mutex;
use std::thread;

use flashrig_array::{Policy, Window};
use flashrig_drive::Nanos;
use flashrig_workload::trace::Op;
use serde::Serialize;
use serde_json::json;

use self::guest::GuestRun;
use self::loads::{Load, Requests};
use self::measure::{Bench, Run};
use self::rig::Variant;
use super::{Findings, Setup, profile};
use crate::exit::wrong_input;
use crate::output;
use crate::replay::Source;

/// The paper's array has no journal, so ours gets room for every row in flight and delays nothing.
const PMR: (&str, &str) = ("pmr.size", "8MiB");
/// An eighth of the drive, with as many blocks.
const SMALL: &[(&str, &str)] = &[("capacity", "1536MiB"), ("geometry.pages", "32"), PMR];
/// The windows that are compared, in milliseconds, under so many DWPD for so many seconds.
const WINDOWS: [u64; 6] = [20, 100, 500, 2000, 10_000, 40_000];
const SWEEP_DWPD: f64 = 40.0;
const SWEEP_SECONDS: f64 = 240.0;
/// A trace is kept in memory, to be played once for each variant.
const MOST_REQUESTS: usize = 50_000_000;

/// One load under every variant.
#[derive(Serialize)]
struct Comparison {
    load: String,
    rate: &'static str,
    generated: bool,
    runs: Vec<Run>,
}

impl Comparison {
    fn run(&self, variant: &str) -> &Run {
        self.runs.iter().find(|run| run.variant == variant).expect("each variant has run")
    }

    /// The percentage of reads that the drives got beyond those of `base`.
    fn extra_reads(&self, run: &Run) -> f64 {
        100.0 * (run.member_reads as f64 / self.run("base").member_reads as f64 - 1.0)
    }
}

#[derive(Serialize)]
struct Throughput {
    variant: &'static str,
    read_percent: [u8; 3],
    iops: [f64; 3],
}

#[derive(Serialize)]
struct Results {
    loads: Vec<Comparison>,
    throughput: Vec<Throughput>,
    /// `base`, the fixed windows, and the adaptive one.
    windows: Vec<Run>,
    guest: Vec<GuestRun>,
}

/// Does the jobs on all cores, and gives their results in order.
fn in_parallel<J: Sync, T: Send>(
    what: &str,
    jobs: &[J],
    work: impl Fn(&J) -> anyhow::Result<T> + Sync,
) -> anyhow::Result<Vec<T>> {
    let queue = Mutex::new(jobs.iter().enumerate());
    let (finished, results) = std::sync::mpsc::channel();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from).min(jobs.len()) {
            let (finished, queue, work) = (finished.clone(), &queue, &work);
            let next = move || queue.lock().expect("none panics with it").next();
            scope.spawn(move || {
                while let Some((number, job)) = next()
                    && finished.send((number, work(job))).is_ok()
                {}
            });
        }
        drop(finished);
        let (mut all, mut progress) = (Vec::new(), output::progress(format!("ioda, {what}")));
        for (number, result) in results {
            all.push((number, result?));
            progress(all.len() as u64, jobs.len() as u64);
        }
        all.sort_by_key(|it| it.0);
        Ok(all.into_iter().map(|it| it.1).collect())
    })
}

fn of_trace(source: Source) -> anyhow::Result<Load> {
    let name = source.name.clone();
    if source.reading.time_unit.is_none() {
        return Err(wrong_input(format!("{name} has no times, which this experiment needs")));
    }
    let requests = source.take(MOST_REQUESTS + 1).collect::<Result<Vec<_>, _>>()?;
    if requests.len() > MOST_REQUESTS {
        return Err(wrong_input(format!(
            "{name} has over {MOST_REQUESTS} requests; give a part of it"
        )));
    }
    if !requests.iter().any(|request| request.op == Op::Read) {
        return Err(wrong_input(format!(
            "{name} has no reads, whose latency this experiment compares"
        )));
    }
    Ok(Load { name, rate: "trace", requests: Requests::Trace(requests) })
}

pub(super) fn run(setup: &Setup, trace: Option<Source>) -> anyhow::Result<Findings> {
    let drive = profile("ioda", if setup.quick { SMALL } else { &[PMR] })?;
    let loads = match trace {
        Some(source) => vec![of_trace(source)?],
        None => loads::generated(&drive, setup.quick),
    };
    let (variants, seed) = (Variant::all(), setup.seed);
    // First, since a host that cannot boot a guest should say so soon.
    let guest = [Policy::Base, Policy::Ioda].into_iter().map(|policy| guest::run(setup, policy));
    let guest = guest.collect::<Result<_, _>>()?;

    let by_variant = in_parallel("loads", &variants, |&variant| {
        let mut bench = Bench::new(&drive, variant, Window::Computed, seed)?;
        loads.iter().map(|load| bench.play(&load.requests)).collect::<Result<Vec<_>, _>>()
    })?;
    let mut by_variant = Vec::from_iter(by_variant.into_iter().map(Vec::into_iter));
    let compare = |Load { name, rate, requests }| Comparison {
        load: name,
        rate,
        generated: matches!(requests, Requests::Generated(..)),
        runs: by_variant.iter_mut().filter_map(Iterator::next).collect(),
    };
    let loads = loads.into_iter().map(compare).collect();

    let is_main = |it: &&Variant| ["base", "ioda"].contains(&it.name);
    let loaded = Vec::from_iter(variants.iter().filter(|it| !setup.quick || is_main(it)).copied());
    let throughput = in_parallel("throughput", &loaded, |&variant| {
        let iops = measure::throughput(&drive, variant, seed)?;
        Ok(Throughput { variant: variant.name, read_percent: measure::MIXES, iops })
    })?;

    let ioda = Variant::of(Policy::Ioda);
    let mut choices = vec![(Variant::of(Policy::Base), Window::Computed)];
    let lengths =
        WINDOWS.into_iter().skip(setup.quick.into()).step_by(1 + usize::from(setup.quick));
    choices.extend(lengths.map(|ms| (ioda, Window::Fixed(Nanos::micros(ms * 1000)))));
    choices.push((Variant { name: "adaptive", ..ioda }, Window::Adaptive));
    let steady = loads::steady(SWEEP_DWPD, SWEEP_SECONDS, &drive);
    let windows = in_parallel("windows", &choices, |&(variant, window)| {
        Bench::new(&drive, variant, window, seed)?.play(&steady)
    })?;

    let results = Results { loads, throughput, windows, guest };
    let mut json = json!(results);
    json["profile"] = drive.to_toml().into();
    Ok(Findings {
        page: page::page(&drive, &results),
        summary: page::summary(&results),
        results: json,
    })
}
