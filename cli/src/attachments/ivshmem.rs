//! Each drive's Persistent Memory Region as a stock `ivshmem-plain` device, beside a virtio disk.

use std::os::fd::AsRawFd;

use flashrig_firmware::{Firmware, Pmr};
use serde_json::json;

/// Two slots of eight functions hold the regions of all drives, in their order.
const FIRST_SLOT: usize = 27;

/// QEMU's arguments. They are good for as long as this process lives.
pub(crate) fn qemu_args(drives: &[Firmware]) -> Vec<String> {
    let describe = |(number, pmr): (usize, &Pmr)| {
        let id = format!("flashrig-pmr{number}");
        let path = format!("/proc/{}/fd/{}", std::process::id(), pmr.file().as_raw_fd());
        let (size, address) = (pmr.size(), format!("{:x}.{}", FIRST_SLOT + number / 8, number % 8));
        let object = json!({
            "qom-type": "memory-backend-file", "id": id, "mem-path": path, "size": size, "share": true,
        });
        let device = format!("ivshmem-plain,memdev={id},addr={address},multifunction=on");
        ["-object".into(), object.to_string(), "-device".into(), device]
    };
    drives.iter().filter_map(Firmware::pmr).enumerate().flat_map(describe).collect()
}
