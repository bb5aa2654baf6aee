//! The drive's account of itself, which outlasts resets: traffic, busy time and errors.

use std::collections::VecDeque;

use flashrig_flash::Nanos;
use flashrig_nvme::logs::ErrorEntry;
use flashrig_nvme::{Command, CompletionStatus, Status};

use crate::transport::{ADMIN_QUEUE, QueueId};

/// Heat is not modelled: the drive is always at 35 °C.
pub(crate) const KELVIN: u16 = 308;
pub(crate) const WARNING_KELVIN: u16 = 343;
pub(crate) const CRITICAL_KELVIN: u16 = 358;

pub(crate) const ERROR_LOG_ENTRIES: usize = 64;

/// The value of a field of an error entry that does not apply.
const UNKNOWN: u16 = u16::MAX;

#[derive(Default)]
pub(crate) struct Health {
    pub(crate) reads: u64,
    pub(crate) writes: u64,
    pub(crate) bytes_read: u64,
    pub(crate) bytes_written: u64,
    pub(crate) interrupts: u64,
    pub(crate) urgent_commands: u64,
    pub(crate) barrier_commands: u64,
    pub(crate) errors: u64,
    /// Newest first.
    pub(crate) error_log: VecDeque<ErrorEntry>,
    busy: Nanos,
    busy_since: Option<Nanos>,
}

impl Health {
    /// Notes whether I/O is in service from `now` on.
    pub(crate) fn set_busy(&mut self, now: Nanos, is_busy: bool) {
        if is_busy != self.busy_since.is_some() {
            self.busy = self.busy_time(now);
            self.busy_since = is_busy.then_some(now);
        }
    }

    pub(crate) fn busy_time(&self, now: Nanos) -> Nanos {
        self.busy + self.busy_since.map_or(Nanos::ZERO, |since| now.max(since) - since)
    }

    #[cold]
    pub(crate) fn log_failure(&mut self, queue: QueueId, command: &Command, status: Status) {
        let entry = self.log_error(status);
        (entry.sqid, entry.cid, entry.nsid) = (queue, command.cid, command.nsid);
        entry.lba = if queue == ADMIN_QUEUE { 0 } else { command.slba() };
    }

    /// Logs an error that belongs to no command.
    pub(crate) fn log_error(&mut self, status: Status) -> &mut ErrorEntry {
        self.errors += 1;
        let mut entry = ErrorEntry::default();
        (entry.sqid, entry.cid, entry.location) = (UNKNOWN, UNKNOWN, UNKNOWN);
        entry.count = self.errors;
        entry.status = CompletionStatus::new().with_status(status.0).into();
        self.error_log.truncate(ERROR_LOG_ENTRIES - 1);
        self.error_log.push_front(entry);
        &mut self.error_log[0]
    }
}
