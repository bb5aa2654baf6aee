//! Thread placement for an emulated guest, on a host with no core to spare. Under KVM, interrupts
//! need no thread of QEMU's, and none is pinned.
//!
//! The firmware polls, and each of its interrupts passes through QEMU's main thread. Left to the
//! scheduler, that thread takes its time from a guest CPU. So it shares the firmware's core, where
//! the firmware makes way for it.

use std::fs;

use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Does nothing unless the host has exactly one core more than the guest. Failures only cost speed.
pub(super) fn arrange(firmware: u32, qemu: u32, guest_cpus: u32) {
    let Ok(mut for_guest) = sched_getaffinity(None) else { return };
    let Some(last) = (0..CpuSet::MAX_CPU).rfind(|&cpu| for_guest.is_set(cpu)) else { return };
    if for_guest.count() != guest_cpus + 1 {
        return;
    }
    let mut for_drive = CpuSet::new();
    for_drive.set(last);
    for_guest.unset(last);
    let pin = |thread: u32, cores| _ = sched_setaffinity(Pid::from_raw(thread as i32), cores);
    for thread in threads(qemu) {
        pin(thread, if thread == qemu { &for_drive } else { &for_guest });
    }
    pin(firmware, &for_drive);
}

fn threads(process: u32) -> impl Iterator<Item = u32> {
    let entries = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}
