//! The user-space driver over VFIO, with stock tools on its block device.

use crate::common::*;

#[test]
fn fio_and_rocksdb_run_on_each_way_to_wait() {
    let _turn = crate::one_vm();
    let script = [include_str!("scripts/prelude.sh"), include_str!("scripts/driver.sh")].join("\n");
    in_guest("--iommu --capacity 128MiB", &script);
}
