//! Without a VM.

use std::fs;
use std::time::{Duration, Instant};

use flashrig_drive::{Driver, RealClock, Shape};
use flashrig_workload::{Limit, Load};
use serde_json::Value;

use crate::common::*;
use crate::{judge, median};

pub(crate) fn bench(args: &str, runs: usize) -> Vec<Value> {
    (0..runs).map(|_| run(&mut flashrig(&format!("bench --json {args}"))).json()).collect()
}

/// A field of a file in the process's folder of /proc.
pub(crate) fn field(process: &Running, file: &str, name: &str) -> Option<f64> {
    let text = fs::read_to_string(format!("/proc/{}/{file}", process.child.id())).ok()?;
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

pub(crate) fn virtual_time() {
    let rate = |args: &str| {
        let runs = bench(&format!("--no-data --iodepth 32 {args}"), 5);
        median(runs.iter().map(|r| number(&r["completed"]) / number(&r["wall_seconds"]) / 1e6))
    };
    for profile in ["default", "femu", "ram"] {
        let reads = rate(&format!("--profile {profile} --precondition fill --ios 5000000"));
        judge(&format!("{profile}: million 4 KiB random reads per wall second"), reads, 5.0..);
    }
    let writes = rate("--precondition steady --rw randwrite --ios 1000000");
    judge("default: million steady-state random writes per wall second", writes, 1.0..);
}

pub(crate) fn idle() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("drive");
    let server = serve(&socket, "");
    let mut drives = [Driver::connect(&socket, Shape::new(8, 4096)).unwrap()];
    Load::default().run(&mut drives, &mut RealClock::default()).unwrap();
    let cpu_nanos = || field(&server, "schedstat", "").unwrap();
    let shares = (0..3).map(|_| {
        let before = cpu_nanos();
        std::thread::sleep(Duration::from_secs(2));
        (cpu_nanos() - before) / 2e7
    });
    judge("% of a core for an attached, idle drive", median(shares), ..2.0);
}

pub(crate) fn memory() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("drive");
    let resident = |server: &Running| field(server, "status", "VmRSS:").unwrap() * 1024.0;
    let starts = [(); 5].map(|()| {
        let start = Instant::now();
        let server = serve(&socket, "--capacity 4TiB");
        (start.elapsed().as_secs_f64(), resident(&server) / 1e6)
    });
    judge("seconds to start a 4 TiB drive", median(starts.map(|start| start.0)), ..1.0);
    judge("MB that it then holds", median(starts.map(|start| start.1)), ..100.0);

    const PAGES: u64 = 1 << 22;
    // The drive holds the handles of its pages, but no bytes.
    let empty = resident(&serve(&socket, "--capacity 16GiB"));
    for state in ["fill", "steady"] {
        let aged = resident(&serve(&socket, &format!("--capacity 16GiB --precondition {state}")));
        let what = format!("metadata bytes per page, 16 GiB after --precondition {state}");
        judge(&what, (aged - empty) / PAGES as f64, ..=16.0);
    }
    let server = serve(&socket, "--capacity 4TiB --profile ram --no-data");
    let mut drives = [Driver::connect(&socket, Shape::new(32, 4096)).unwrap()];
    let (empty, mut load) = (resident(&server), Load::default());
    (load.read_percent, load.limit) = (0, Limit::Commands(PAGES));
    load.run(&mut drives, &mut RealClock::default()).unwrap();
    let with_handles = (resident(&server) - empty) / PAGES as f64 + 4.0;
    judge("metadata bytes per page, 16 GiB scattered over 4 TiB", with_handles, ..=16.0);
}
