//! The warnings in a result's JSON.

use flashrig_drive::{Driver, RealClock, Shape};
use flashrig_workload::{Limit, Load};
use rustix::process::Signal;

use crate::bench::bench;
use crate::common::*;

/// Requires one warning for each of the `expected` phrases, in their order, and no other.
#[track_caller]
fn assert_warns(args: &str, expected: &[&str]) {
    let result = bench(args);
    let warnings = result["warnings"].as_array().unwrap();
    let mut pairs = warnings.iter().zip(expected);
    let agree = pairs.all(|(warning, phrase)| warning.as_str().unwrap().contains(phrase));
    assert!(agree && warnings.len() == expected.len(), "{args}: {warnings:#?}");
}

const SMALL: &str = "--capacity 256MiB --set geometry.pages=32";

#[test]
fn a_run_that_is_too_short_or_not_steady_says_so() {
    let steady = format!("{SMALL} --precondition steady --no-data");
    let writes = format!("{steady} --rw randwrite --iodepth 32");
    assert_warns(&format!("{steady} --ios 100"), &[]);
    assert_warns(&format!("{steady} --ios 99"), &["needs 100 or more"]);
    assert_warns(&format!("{steady} --ios 500 --iodepth 64"), &["needs 1280 or more"]);
    assert_warns(
        &format!("{writes} --ios 1000"),
        &["write 200 MiB or more", "needs 10 MiB or more"],
    );
    assert_warns(&format!("{writes} --ios 51200"), &[]);
    let filled = writes.replace("steady", "fill");
    assert_warns(&format!("{filled} --ios 50000"), &["amplification is lower than in a long run"]);
}

#[test]
fn writes_that_fit_in_the_cache_say_so() {
    let load = "--rw randwrite --iodepth 32 --no-data --set nand.erase=0";
    assert_warns(&format!("{SMALL} {load} --ios 1000"), &["still in the write cache"]);
    let tiny = "--capacity 2MiB --set geometry.pages=4 --set geometry.channels=1";
    assert_warns(&format!("{tiny} {load} --ios 200000"), &["overwritten in the write cache"]);
}

#[test]
fn whatever_changes_the_drive_is_in_the_result_on_either_clock() {
    for clock in ["virtual", "real"] {
        let dir = tempfile::tempdir().unwrap();
        let load = format!("--clock {clock} --ios 100 --precondition fill");
        let state = format!("{load} --state {}", dir.path().display());
        assert_warns(&format!("{state} --capacity 64MiB"), &["blocks have 32 pages, not 256"]);
        assert_warns(
            &format!("{state} --set memory.reserve=1MiB --set namespace.block_size=4096"),
            &["--precondition applies", "memory.reserve has no effect", "blocks of 512 bytes"],
        );
    }
    let load = format!("{SMALL} --ios 100 --precondition fill");
    assert_warns(&format!("{load} --drives 2 --threads 2"), &["--threads has no effect"]);
    assert_warns(&format!("{load} --set geometry.planes=2 --set cache.size=4k"), &["holds 8 KiB"]);
}

#[test]
fn resetting_the_counters_hides_no_lateness() {
    let dir = tempfile::tempdir().unwrap();
    let [socket, control, stats] = ["drive", "control", "stats"].map(|name| dir.path().join(name));
    let files = format!("--control {} --stats {}", control.display(), stats.display());
    // No host can copy 1 MiB in the microsecond that this drive takes.
    let server = serve(&socket, &format!("--profile ram --set firmware.read_delay=1us {files}"));
    let mut load = Load::default();
    load.limit = Limit::Commands(1600);
    let mut drives = [Driver::connect(&socket, Shape::new(4, 1 << 20)).unwrap()];
    load.run(&mut drives, &mut RealClock::default()).unwrap();
    assert_eq!(ctl(&control, "reset-stats").json()["drives"][0]["reads"], 0);
    server.signal(Signal::TERM);
    let ended = server.wait().succeeded();
    let stats = std::fs::read_to_string(stats).unwrap();
    assert!(
        [&ended.stderr, &stats].iter().all(|it| it.contains("completions were late")),
        "{ended:?}"
    );
}
