//! Ordered writes over PCIe, through Linux's driver and ublk.

use crate::common::*;

#[test]
fn a_volume_is_a_disk_that_replays_after_a_cut_and_keeps_a_prefix_after_a_crash() {
    let _turn = crate::one_vm();
    let dir = tempfile::tempdir().unwrap();
    let control = dir.path().join("control");
    let drives = "--drives 2 --capacity 128MiB --set cache.retain=0.5";
    let mut command = flashrig(&format!("run --timeout 5m {drives} --control"));
    command.arg(&control).arg("--share").arg(dir.path());
    let script = [include_str!("scripts/prelude.sh"), include_str!("scripts/ordered.sh")];
    let mut guest = Running::start(command.args(["--", "bash", "-c", &script.concat()]));
    for cut in ["cut1", "cut2"] {
        guest.await_text("stdout", cut);
        assert!(
            number(&ctl(&control, "power-cut --drive 1").json()["drives"][0]["lost_pages"]) > 0.0
        );
        std::fs::write(dir.path().join(cut), "").unwrap();
    }
    guest.wait().succeeded();
}
