//! `flashrig stats DRIVE`: a drive's counters, from its vendor log page, in the guest.

#![allow(unsafe_code, reason = "Linux takes admin commands through an ioctl")]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;

use flashrig_nvme::ALL_NAMESPACES;
use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::logs::{CountersLog, LogCdw10, LogPage};
use serde_json::json;

use crate::exit::{Outcome, wrong_input};
use crate::{output, stats};

/// Linux's `struct nvme_passthru_cmd`.
#[derive(Default)]
#[repr(C)]
struct Passthrough {
    opcode: u8,
    flags: [u8; 3],
    nsid: u32,
    cdw2_3: [u32; 2],
    metadata: u64,
    data: u64,
    metadata_bytes: u32,
    data_bytes: u32,
    cdw10_15: [u32; 6],
    timeout_ms: u32,
    result: u32,
}

const NVME_IOCTL_ADMIN_CMD: libc::Ioctl = libc::_IOWR::<Passthrough>(b'N' as u32, 0x41);

pub(crate) fn show(drive: &Path) -> Outcome {
    let refused = |cause: &dyn std::fmt::Display| {
        wrong_input(format!(
            "{} gives no counters: {cause}; as root in the guest, give a flashrig NVMe drive such as \
             /dev/nvme0, or on the host use `flashrig ctl SOCK stats`",
            drive.display()
        ))
    };
    let file = File::open(drive).map_err(|cause| refused(&cause))?;
    let (mut log, bytes) = (CountersLog::default(), size_of::<CountersLog>() as u32);
    let cdw10 = LogCdw10::new().with_lid(LogPage::COUNTERS.0).with_numdl((bytes / 4 - 1) as u16);
    let mut command = Passthrough {
        opcode: AdminOpcode::GET_LOG_PAGE.0,
        nsid: ALL_NAMESPACES,
        data: &raw mut log as u64,
        data_bytes: bytes,
        cdw10_15: [cdw10.into(), 0, 0, 0, 0, 0],
        ..Passthrough::default()
    };
    // SAFETY: the command has the kernel's layout and points to `log`, for which any bytes are
    // valid. Both outlive the call.
    match unsafe { libc::ioctl(file.as_raw_fd(), NVME_IOCTL_ADMIN_CMD, &raw mut command) } {
        ..0 => return Err(refused(&std::io::Error::last_os_error())),
        0 if log.magic == CountersLog::MAGIC && log.version == CountersLog::VERSION => {}
        _ => return Err(refused(&"it has no such log page")),
    }
    let stats = json!({"version": stats::VERSION, "drives": [stats::of_log(&log)]});
    output::print(&format!("{stats:#}\n")).map(|()| 0)
}
