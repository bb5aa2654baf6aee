//! fio on `flashrig array up` in a slowed guest, beside a like load in virtual time.

use anyhow::Context;
use flashrig_array::{Policy, Window};
use flashrig_drive::Nanos;
use flashrig_workload::Generated;
use serde::Serialize;
use serde_json::Value;

use super::SMALL;
use super::loads::Requests;
use super::measure::{Bench, Percentiles};
use super::rig::{Variant, WIDTH};
use crate::experiment::guest::in_guest;
use crate::experiment::{Setup, profile};

/// Each of fio's threads has one request in flight, and so many a second.
const THREADS: u32 = 8;
const READS: u32 = 375;
const WRITES: u32 = 250;

#[derive(Serialize)]
pub(super) struct GuestRun {
    pub(super) policy: &'static str,
    pub(super) slowdown: u32,
    pub(super) seconds: u32,
    pub(super) read_latency_us: Percentiles,
    pub(super) in_virtual_time_us: Percentiles,
    /// As `flashrig array status` has it at the end.
    pub(super) array: Value,
}

pub(super) fn describe(run: &GuestRun) -> String {
    format!(
        "fio makes {} reads and {} writes of 4 KiB a second, at random places and times, from \
         {THREADS} threads each, for {} s of a guest that is slowed {} times. The drives have 1.5 GiB \
         and blocks of 32 pages. A thread that waits issues nothing, so fio meets a long stall less \
         often than the open load in virtual time does. Its figures include the guest's block layer, \
         ublk, the array and the NVMe driver.",
        THREADS * READS,
        THREADS * WRITES,
        run.seconds,
        run.slowdown
    )
}

pub(super) fn run(setup: &Setup, policy: Policy) -> anyhow::Result<GuestRun> {
    let (slowdown, seconds) = if setup.quick { (10, 1) } else { (20, 4) };
    let (name, seed) = (policy.name(), setup.seed);
    let script = format!(
        "device=$(flashrig array up --policy {name} /dev/ng[0-9]n1)
        fio --filename=\"$device\" --direct=1 --thread --numjobs={THREADS} --group_reporting \
            --norandommap --randrepeat=0 --randseed={} --rate_process=poisson --time_based \
            --runtime={seconds} --output-format=json \
            --name=reads --rw=randread --rate_iops={READS} \
            --name=writes --rw=randwrite --rate_iops={WRITES}
        flashrig array status \"$device\"
        flashrig array down \"$device\"",
        seed % (1 << 31) + 1
    );
    let sets = SMALL.iter().map(|(key, value)| format!(" --set={key}={value}")).collect::<String>();
    let args = format!(
        "--profile=ioda --drives={WIDTH} --precondition=steady --slowdown={slowdown} --seed={seed}{sets}"
    );
    let printed = in_guest(&Vec::from_iter(args.split(' ')), &script)?;
    let mut values = serde_json::Deserializer::from_str(&printed).into_iter::<Value>();
    let mut next = || {
        values.next().context("the guest printed too little")?.context("the guest printed no JSON")
    };
    let (fio, array) = (next()?, next()?);
    let clat = &fio["jobs"][0]["read"]["clat_ns"];
    let micros = |value: &Value| value.as_f64().map(|ns| ns / 1e3).context("fio gave no latencies");
    let at = |key| micros(&clat["percentile"][key]);
    let read_latency_us = Percentiles {
        count: clat["N"].as_u64().unwrap_or(0),
        min: micros(&clat["min"])?,
        p50: at("50.000000")?,
        p99: at("99.000000")?,
        p999: at("99.900000")?,
    };

    let (mut load, per_second) = (Generated::default(), THREADS * (READS + WRITES));
    load.read_share = f64::from(READS) / f64::from(READS + WRITES);
    load.interval = Nanos(1_000_000_000 / u64::from(per_second));
    let mut bench =
        Bench::new(&profile("ioda", SMALL)?, Variant::of(policy), Window::Computed, seed)?;
    let modelled = bench.play(&Requests::Generated(load, (per_second * seconds) as usize))?;
    Ok(GuestRun {
        policy: name,
        slowdown,
        seconds,
        read_latency_us,
        in_virtual_time_us: modelled.read_latency_us,
        array,
    })
}
