//! Linux's driver, nvme-cli, fio, ext4 and md on the drive.

use serde_json::Value;

use crate::common::*;

/// Returns the drives' counters.
fn script(args: &str, text: &str) -> Value {
    let _turn = crate::one_vm();
    in_guest(args, &format!("{}\n{text}", include_str!("scripts/prelude.sh"))).1["drives"].take()
}

#[test]
fn nvme_cli_works() {
    let fault = "faults.rules=op=compare,lba=4000,fail=read-error";
    let drives = script(
        &format!("--capacity 256MiB --cpus 4 --set {fault}"),
        include_str!("scripts/nvme_cli.sh"),
    );
    assert!(number(&drives[0]["interrupts"]) >= 8.0, "{drives}");
}

#[test]
fn fio_verifies_over_three_times_the_capacity_during_gc() {
    let drives =
        script("--capacity 64MiB --precondition steady", include_str!("scripts/verify.sh"));
    assert!(number(&drives[0]["host_bytes_written"]) > 3.0 * f64::from(64 << 20), "{drives}");
    assert!(number(&drives[0]["gc_pages_moved"]) > 10_000.0, "{drives}");
}

#[test]
fn ext4_survives_fill_fstrim_and_fsck() {
    let drives = script("--capacity 128MiB", include_str!("scripts/ext4.sh"));
    assert!(number(&drives[0]["blocks_erased"]) > 0.0, "{drives}");
}

#[test]
fn resets_and_rebinds_under_load_lose_nothing() {
    let drives = script("--capacity 256MiB", include_str!("scripts/reset.sh"));
    assert!(number(&drives[0]["writes"]) > 800.0, "{drives}");
}

#[test]
fn four_drives_carry_raid_5_through_its_sync() {
    let drives = script("--capacity 64MiB --drives 4", include_str!("scripts/raid.sh"));
    assert!(number(&drives[3]["host_bytes_written"]) > f64::from(60 << 20), "{drives}");
}
