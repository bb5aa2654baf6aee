//! Linux's nvme-tcp driver on the drives.

use crate::common::*;

/// fio writes the first drive's partition `loops` times, and then ext4 fills `filled`.
fn stock_tools_work_and_reconnect(capacity: &str, loops: u32, filled: &str) {
    let _turn = crate::one_vm();
    let script = [
        include_str!("scripts/prelude.sh"),
        include_str!("scripts/tcp_fabric.sh"),
        &format!("DRIVE=/dev/nvme0n1p1 LOOPS={loops}"),
        include_str!("scripts/verify.sh"),
        &format!("wipefs --all {filled}; DRIVE={filled}"),
        include_str!("scripts/ext4.sh"),
        include_str!("scripts/tcp_power.sh"),
    ];
    let dir = tempfile::tempdir().unwrap();
    let control = dir.path().join("control");
    let mut command = flashrig(&format!(
        "run --timeout 9m --attach tcp --drives 2 --capacity {capacity} --precondition steady --control"
    ));
    let mut guest =
        Running::start(command.arg(&control).args(["--", "bash", "-c", &script.join("\n")]));
    guest.await_text("stdout", "cut the power");
    let stats = ctl(&control, "stats").json();
    ctl(&control, "power-cut").succeeded();
    let ended = guest.wait().succeeded();

    assert!(!ended.stderr.contains("NVMe/TCP"), "{}", ended.stderr);
    let [first, second] = [0, 1].map(|drive| &stats["drives"][drive]);
    assert!(number(&first["gc_pages_moved"]) > 2500.0 * f64::from(loops), "{stats}");
    assert_eq!(["urgent_commands", "barrier_commands"].map(|key| number(&second[key])), [3.0, 2.0]);
}

#[test]
fn stock_tools_work_over_tcp_and_reconnect_after_a_power_cut() {
    stock_tools_work_and_reconnect("64MiB", 1, "/dev/nvme0n1p1");
}

mod long {
    #[test]
    fn stock_tools_work_over_tcp_through_more_gc() {
        super::stock_tools_work_and_reconnect("128MiB", 4, "/dev/nvme0n1");
    }
}
