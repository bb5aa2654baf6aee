//! How well the firmware keeps to the real clock.

use std::time::{Duration, Instant};

use crate::common::*;
use crate::host::bench;
use crate::{judge, median, show};

/// How late a thread that only spins sees a deadline every 10 us, beside another such: the p99 in
/// microseconds, and the percentage that it sees over 10 us late.
fn bare_jitter() -> [f64; 2] {
    let spin = || {
        let start = Instant::now();
        let late = (1..=100_000).map(|number| {
            let due = start + Duration::from_micros(10 * number);
            std::iter::repeat_with(Instant::now).find(|&now| now >= due).unwrap() - due
        });
        let mut late = Vec::from_iter(late.map(|late| late.as_secs_f64() * 1e6));
        late.sort_by(f64::total_cmp);
        [late[99_000], late.iter().filter(|&&late| late > 10.0).count() as f64 / 1e3]
    };
    let neighbour = std::thread::spawn(spin);
    let (own, other) = (spin(), neighbour.join().unwrap());
    // The better of the two, which flatters the rival and not the firmware.
    if own[0] < other[0] { own } else { other }
}

/// At the least depth that gives half of the drive's throughput.
fn half_load(load: &str) -> String {
    let iops = |depth| {
        number(&bench(&format!("{load} --no-data --ios 100000 --iodepth {depth}"), 1)[0]["iops"])
    };
    let most = iops(256);
    format!("{load} --iodepth {}", (1..256).find(|&depth| iops(depth) >= most / 2.0).unwrap())
}

pub(crate) fn at_half_load() {
    let bare = [(); 5].map(|()| bare_jitter());
    show("a bare spinning thread: p99, us", median(bare.map(|run| run[0])));
    show("  % of its deadlines that it sees over 10 us late", median(bare.map(|run| run[1])));
    let writes = "--capacity 512MiB --precondition steady --rw randwrite --set cache.size=0";
    let reads = half_load("--capacity 512MiB --precondition fill");
    for (what, load) in [
        ("reads", reads.clone()),
        ("reads, four drives", format!("{reads} --drives 4")),
        ("writes to a new drive", half_load("--rw randwrite --set cache.size=0")),
        ("writes with GC", half_load(writes)),
        ("writes with GC and memory.reserve", half_load(writes) + " --set memory.reserve=256MiB"),
    ] {
        let runs = bench(&format!("--clock real --runtime 1s {load}"), 5);
        let late = |part: &str| median(runs.iter().map(|run| number(&run["lateness_us"][part])));
        judge(&format!("{what}: median, us"), late("p50"), ..=1.0);
        judge("  p99, us", late("p99"), ..=10.0);
        assert!(runs.iter().all(|run| run["early_completions"] == 0));
    }
    let runs = bench("--clock real --precondition fill --runtime 1s", 3);
    let shortest =
        runs.iter().map(|run| number(&run["read_latency_us"]["min"])).fold(f64::MAX, f64::min);
    judge("shortest read that the driver saw, us", shortest, 57.28..);
}
