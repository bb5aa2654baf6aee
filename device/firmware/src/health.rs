//! The drive's account of itself, which outlasts resets: traffic, busy time and errors.

use std::collections::VecDeque;

use flashrig_flash::{Nanos, ReadTime};
use flashrig_nvme::logs::ErrorEntry;
use flashrig_nvme::{Command, CompletionStatus, Status};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::latencies::Latencies;
use crate::transport::{ADMIN_QUEUE, QueueId};

/// Heat is not modelled: the drive is always at 35 °C.
pub(crate) const KELVIN: u16 = 308;
pub(crate) const WARNING_KELVIN: u16 = 343;
pub(crate) const CRITICAL_KELVIN: u16 = 358;

pub(crate) const ERROR_LOG_ENTRIES: usize = 64;

/// The value of a field of an error entry that does not apply.
const UNKNOWN: u16 = u16::MAX;

/// What SMART counts over a drive's whole life. A folder stores it as it is.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Lifetime {
    pub(crate) reads: u64,
    pub(crate) writes: u64,
    pub(crate) bytes_read: u64,
    pub(crate) bytes_written: u64,
    pub(crate) errors: u64,
    pub(crate) busy_nanos: u64,
    pub(crate) powered_nanos: u64,
    /// Power cycles after the first.
    pub(crate) restarts: u64,
    pub(crate) unsafe_shutdowns: u64,
    pub(crate) media_errors: u64,
}

impl Lifetime {
    /// Whatever a folder held, each counter can go on counting.
    pub(crate) fn with_room(self) -> Self {
        let counters: [u64; 10] = zerocopy::transmute!(self);
        zerocopy::transmute!(counters.map(|counter| counter.min(1 << 62)))
    }
}

/// The counters are those of this process.
#[derive(Default)]
pub(crate) struct Health {
    pub(crate) earlier: Lifetime,
    pub(crate) reads: u64,
    pub(crate) writes: u64,
    pub(crate) bytes_read: u64,
    pub(crate) bytes_written: u64,
    pub(crate) interrupts: u64,
    pub(crate) urgent_commands: u64,
    pub(crate) barrier_commands: u64,
    pub(crate) fast_failed_reads: u64,
    pub(crate) faults_injected: u64,
    pub(crate) read_time: ReadTime,
    pub(crate) write_time: Nanos,
    /// Of reads and of writes, if the owner wants them.
    pub(crate) latencies: Option<Box<[Latencies; 2]>>,
    /// The dies' time in GC when the counters were last reset.
    pub(crate) gc_before: Nanos,
    /// The reads and writes before that, and the sum of their latencies.
    served_before: (u64, Nanos),
    pub(crate) errors: u64,
    /// Newest first.
    pub(crate) error_log: VecDeque<ErrorEntry>,
    busy: Nanos,
    busy_since: Option<Nanos>,
}

impl Health {
    /// Notes whether I/O is in service from `now` on.
    #[inline]
    pub(crate) fn set_busy(&mut self, now: Nanos, is_busy: bool) {
        if is_busy != self.busy_since.is_some() {
            self.busy = self.busy_time(now);
            self.busy_since = is_busy.then_some(now);
        }
    }

    pub(crate) fn lifetime(&self, now: Nanos) -> Lifetime {
        let earlier = self.earlier;
        Lifetime {
            reads: earlier.reads + self.reads,
            writes: earlier.writes + self.writes,
            bytes_read: earlier.bytes_read + self.bytes_read,
            bytes_written: earlier.bytes_written + self.bytes_written,
            errors: earlier.errors + self.errors,
            busy_nanos: earlier.busy_nanos + self.busy_time(now).0,
            powered_nanos: earlier.powered_nanos + now.0,
            ..earlier
        }
    }

    /// The reads and writes of this process, and the sum of their latencies.
    pub(crate) fn served(&self) -> (u64, Nanos) {
        let (commands, time) = self.served_before;
        (commands + self.reads + self.writes, time + self.read_time.total + self.write_time)
    }

    pub(crate) fn reset_counters(&mut self) {
        let Lifetime { busy_nanos, powered_nanos, .. } = self.earlier;
        self.latencies.iter_mut().flat_map(|both| both.iter_mut()).for_each(Latencies::clear);
        *self = Self {
            latencies: self.latencies.take(),
            earlier: Lifetime { busy_nanos, powered_nanos, ..self.lifetime(Nanos::ZERO) },
            error_log: std::mem::take(&mut self.error_log),
            served_before: self.served(),
            busy: self.busy,
            busy_since: self.busy_since,
            ..Self::default()
        };
    }

    pub(crate) fn power_cycled(&mut self, was_safe: bool) {
        self.earlier.restarts += 1;
        self.earlier.unsafe_shutdowns += u64::from(!was_safe);
    }

    #[inline]
    fn busy_time(&self, now: Nanos) -> Nanos {
        self.busy + self.busy_since.map_or(Nanos::ZERO, |since| now.max(since) - since)
    }

    #[cold]
    pub(crate) fn log_failure(&mut self, queue: QueueId, command: &Command, status: Status) {
        let is_media = status.is(Status::UNRECOVERED_READ_ERROR) || status.is(Status::WRITE_FAULT);
        self.earlier.media_errors += u64::from(is_media);
        let entry = self.log_error(status);
        (entry.sqid, entry.cid, entry.nsid) = (queue, command.cid, command.nsid);
        entry.lba = if queue == ADMIN_QUEUE { 0 } else { command.slba() };
    }

    /// Logs an error that belongs to no command.
    pub(crate) fn log_error(&mut self, status: Status) -> &mut ErrorEntry {
        self.errors += 1;
        let mut entry = ErrorEntry::default();
        (entry.sqid, entry.cid, entry.location) = (UNKNOWN, UNKNOWN, UNKNOWN);
        entry.count = self.earlier.errors + self.errors;
        entry.status = CompletionStatus::new().with_status(status.0).into();
        self.error_log.truncate(ERROR_LOG_ENTRIES - 1);
        self.error_log.push_front(entry);
        &mut self.error_log[0]
    }
}
