//! Linux's driver, nvme-cli, fio, file systems and md on the drive.

use serde_json::Value;

use crate::common::*;

const EXT4: &str = include_str!("scripts/ext4.sh");
const RESET: &str = include_str!("scripts/reset.sh");
const VERIFY: &str = include_str!("scripts/verify.sh");

/// Runs scripts one after another in one guest, and returns the drives' counters.
fn scripts(args: &str, scripts: &[&str]) -> Value {
    let _turn = crate::one_vm();
    let prelude = include_str!("scripts/prelude.sh");
    in_guest(args, &format!("{prelude}\n{}", scripts.join("\n"))).1["drives"].take()
}

#[test]
fn nvme_cli_works() {
    let fault = "faults.rules=op=compare,lba=4000,fail=read-error";
    let drives = scripts(
        &format!("--capacity 256MiB --cpus 4 --set {fault}"),
        &[include_str!("scripts/nvme_cli.sh")],
    );
    assert!(number(&drives[0]["interrupts"]) >= 8.0, "{drives}");
}

#[test]
fn stock_tools_pci_controls_and_resets_work() {
    let all =
        [include_str!("scripts/stock_tools.sh"), include_str!("scripts/pci.sh"), "ROUNDS=2", RESET];
    let drives = scripts("--capacity 512MiB", &all);
    assert!(number(&drives[0]["writes"]) > 80.0, "{drives}");
}

#[test]
fn fio_ext4_and_raid_5_keep_their_data_during_gc() {
    let raid = include_str!("scripts/raid.sh");
    let all = ["DRIVE=/dev/nvme4n1 LOOPS=1", VERIFY, "DRIVE=/dev/nvme5n1", EXT4, raid];
    let drives = scripts("--capacity 64MiB --drives 6 --precondition steady", &all);
    assert!(number(&drives[3]["host_bytes_written"]) > f64::from(60 << 20), "{drives}");
    assert!(number(&drives[4]["gc_pages_moved"]) > 2500.0, "{drives}");
    assert!(number(&drives[5]["blocks_erased"]) > 0.0, "{drives}");
}

mod long {
    use super::*;

    #[test]
    fn fio_verifies_over_three_times_the_capacity_during_gc() {
        let drives = scripts("--capacity 64MiB --precondition steady", &[VERIFY]);
        assert!(number(&drives[0]["host_bytes_written"]) > 3.0 * f64::from(64 << 20), "{drives}");
        assert!(number(&drives[0]["gc_pages_moved"]) > 10_000.0, "{drives}");
    }

    #[test]
    fn ext4_survives_fill_fstrim_and_fsck() {
        let drives = scripts("--capacity 128MiB", &[EXT4]);
        assert!(number(&drives[0]["blocks_erased"]) > 0.0, "{drives}");
    }

    #[test]
    fn resets_and_rebinds_under_load_lose_nothing() {
        let drives = scripts("--capacity 256MiB", &[RESET]);
        assert!(number(&drives[0]["writes"]) > 800.0, "{drives}");
    }
}
