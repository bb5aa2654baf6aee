//! `--command-log` behind commands that are delayed.

use std::process::Command;

use crate::common::*;

#[test]
fn rows_wait_for_a_delayed_command_on_disk_and_keep_their_order() {
    let dir = tempfile::tempdir().unwrap();
    let log = dir.path().join("log.csv");
    // The rows would take 190 MB in memory, which is more than this limit on its heap.
    let mut bench = Command::new("sh");
    bench.args(["-c", "ulimit -d 100000; exec \"$0\" \"$@\""]).arg(flashrig("").get_program());
    bench.args("bench --capacity 64MiB --iodepth 4 --ios 1000000 --no-data --set".split(' '));
    bench.arg("faults.rules=times=1 delay=60s; skip=50000 every=30000 delay=70ms");
    run(bench.arg("--command-log").arg(&log)).succeeded();

    let text = std::fs::read_to_string(log).unwrap();
    let figure = |row: &str, column| row.split(',').nth(column).unwrap().parse::<f64>().unwrap();
    let rows = Vec::from_iter(text.lines().skip(1).map(|row| (figure(row, 0), figure(row, 7))));
    assert!(rows.len() == 1_000_000 && rows.is_sorted_by_key(|row| row.0));
    assert!(rows[0].1 > 60e6 && rows.iter().filter(|row| row.1 > 70e3).count() == 32);
}
