//! Linux's nvme-tcp driver on the drives.

use crate::common::*;

#[test]
fn stock_tools_work_over_tcp_and_reconnect_after_a_power_cut() {
    let _turn = crate::one_vm();
    let script = [
        include_str!("scripts/prelude.sh"),
        include_str!("scripts/tcp_fabric.sh"),
        "DRIVE=/dev/nvme0n1p1",
        include_str!("scripts/verify.sh"),
        "wipefs --all /dev/nvme0n1; DRIVE=/dev/nvme0n1",
        include_str!("scripts/ext4.sh"),
        include_str!("scripts/tcp_power.sh"),
    ];
    let dir = tempfile::tempdir().unwrap();
    let control = dir.path().join("control");
    let mut command = flashrig(
        "run --timeout 9m --attach tcp --drives 2 --capacity 128MiB --precondition steady --control",
    );
    let mut guest =
        Running::start(command.arg(&control).args(["--", "bash", "-c", &script.join("\n")]));
    guest.await_text("stdout", "cut the power");
    let stats = ctl(&control, "stats").json();
    ctl(&control, "power-cut").succeeded();
    let ended = guest.wait().succeeded();

    assert!(!ended.stderr.contains("NVMe/TCP"), "{}", ended.stderr);
    let [first, second] = [0, 1].map(|drive| &stats["drives"][drive]);
    assert!(number(&first["gc_pages_moved"]) > 10_000.0, "{stats}");
    assert_eq!(["urgent_commands", "barrier_commands"].map(|key| number(&second[key])), [3.0, 2.0]);
}
