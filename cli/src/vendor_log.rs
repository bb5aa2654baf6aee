//! `flashrig stats DRIVE`: a drive's counters, from its vendor log page, in the guest.

use std::fs::File;
use std::path::Path;

use flashrig_drive::Passthrough;
use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::logs::{CountersLog, LogCdw10, LogPage};
use flashrig_nvme::{ALL_NAMESPACES, Command};
use serde_json::json;
use zerocopy::IntoBytes;

use crate::exit::{Outcome, wrong_input};
use crate::{output, stats};

/// It fails on any drive but flashrig's.
pub(crate) fn read(drive: &Path) -> anyhow::Result<CountersLog> {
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
    let (opcode, cdw10) = (AdminOpcode::GET_LOG_PAGE.0, cdw10.into());
    let command = Command { opcode, nsid: ALL_NAMESPACES, cdw10, ..Command::default() };
    match Passthrough::admin_on(&file, command, log.as_mut_bytes()) {
        Err(cause) => Err(refused(&cause)),
        Ok(Ok(_)) if log.magic == CountersLog::MAGIC && log.version == CountersLog::VERSION => {
            Ok(log)
        }
        _ => Err(refused(&"it has no such log page")),
    }
}

pub(crate) fn show(drive: &Path) -> Outcome {
    let log = read(drive)?;
    let stats = json!({"version": stats::VERSION, "drives": [stats::of_log(&log)]});
    output::print(&format!("{stats:#}\n")).map(|()| 0)
}
