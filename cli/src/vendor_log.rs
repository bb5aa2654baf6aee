//! `flashrig stats DRIVE`: a drive's counters, from its vendor log page, in the guest.

use std::fs::File;
use std::path::Path;

use flashrig_drive::Passthrough;
use flashrig_nvme::Command;
use flashrig_nvme::logs::{CountersLog, LogPage};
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
    let mut log = CountersLog::default();
    let command = Command::get_log(LogPage::COUNTERS, size_of_val(&log));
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
    output::print_json(&stats).map(|()| 0)
}
