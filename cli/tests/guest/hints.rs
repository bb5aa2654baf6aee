//! The marks that guest-kmod puts on the stock driver's commands, as the drive counts them.

use crate::common::*;

#[test]
fn each_kind_of_call_gets_its_mark_on_flashrig_drives_alone() {
    let _turn = crate::one_vm();
    let other_drive = [
        "-blockdev",
        "null-co,node-name=null,read-zeroes=on",
        "-device",
        "nvme,serial=other,drive=null,addr=0x10",
    ];
    let other_drive = other_drive.map(|word| format!("--qemu-arg={word}")).join(" ");
    in_guest(
        &format!(
            "--hints --capacity 256MiB --set cache.protected=false \
             --set interrupts.policy=calibrated {other_drive}"
        ),
        concat!(include_str!("scripts/prelude.sh"), include_str!("scripts/hints.sh")),
    );
}
