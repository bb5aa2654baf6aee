//! The commands in service, and the flash's view of their hosts.

use std::ops::Range;

use flashrig_flash::{Failure, Host, Nanos, PAGE, Tag};
use flashrig_nvme::{Command, Status};

use crate::controller::Controller;
use crate::transport::QueueId;

/// What a command's tag waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
    /// Nothing: the tag is free.
    None,
    Read,
    Compare,
    Write,
    Format,
    /// Other work for the flash, or its dispatch.
    Other,
    /// The end of the commands from this submission queue.
    DeleteQueue(QueueId),
    /// The end of garbage collection, for a deterministic window.
    Settle,
    /// The flush of a shutdown, which is no command.
    Shutdown,
}

pub(crate) struct Job {
    pub(crate) command: Command,
    pub(crate) port: usize,
    pub(crate) generation: u64,
    pub(crate) queue: QueueId,
    pub(crate) work: Work,
    pub(crate) arrived: Nanos,
    /// Counts the commands that the drive has taken.
    pub(crate) sequence: u64,
    /// Whether a strict barrier that came after it has completed before it.
    pub(crate) inherits_barrier: bool,
    /// The size of its data, and the first thing that went wrong with it.
    pub(crate) bytes: u32,
    pub(crate) status: Status,
    /// The ranges that Dataset Management has yet to clear.
    pub(crate) ranges: Vec<Range<u64>>,
}

impl Default for Job {
    fn default() -> Self {
        Self {
            command: Command::default(),
            port: 0,
            generation: 0,
            queue: 0,
            work: Work::None,
            arrived: Nanos::ZERO,
            sequence: 0,
            inherits_barrier: false,
            bytes: 0,
            status: Status::SUCCESS,
            ranges: Vec::new(),
        }
    }
}

pub(crate) type Finished = (Tag, Nanos, Result<(), Failure>);

/// Routes the flash's transfers to each command's transport.
pub(crate) struct Hosts<'a> {
    pub(crate) jobs: &'a mut [Job],
    pub(crate) controllers: &'a mut [Controller],
    pub(crate) finished: &'a mut Vec<Finished>,
}

impl Hosts<'_> {
    /// Runs a transfer, unless an earlier one failed or a reset has taken the buffer away.
    #[inline]
    fn transfer(
        &mut self,
        tag: Tag,
        transfer: impl FnOnce(&mut Controller, Work) -> Result<(), Status>,
    ) -> bool {
        let job = &mut self.jobs[usize::from(tag)];
        let controller = &mut self.controllers[job.port];
        if job.generation != controller.generation {
            job.status = Status::ABORT_REQUESTED;
        } else if job.status.is_success() {
            job.status = transfer(controller, job.work).err().unwrap_or(Status::SUCCESS);
        }
        job.status.is_success()
    }
}

impl Host for Hosts<'_> {
    #[inline]
    fn fetch(&mut self, tag: Tag, offset: usize, into: &mut [u8]) -> bool {
        self.transfer(tag, |controller, _| controller.transport.read_data(tag, offset, into))
    }

    #[inline]
    fn deliver(&mut self, tag: Tag, offset: usize, data: &[u8]) {
        self.transfer(tag, |controller, work| match work {
            Work::Compare => compare(controller, tag, offset, data),
            _ => controller.transport.write_data(tag, offset, data),
        });
    }

    #[inline]
    fn complete(&mut self, tag: Tag, at: Nanos, outcome: Result<(), Failure>) {
        self.finished.push((tag, at, outcome));
    }
}

/// Apart, so that a read does not pay for its buffer on the stack.
#[inline(never)]
fn compare(
    controller: &mut Controller,
    tag: Tag,
    offset: usize,
    data: &[u8],
) -> Result<(), Status> {
    let expected = &mut [0; PAGE][..data.len()];
    controller.transport.read_data(tag, offset, expected)?;
    if expected == data { Ok(()) } else { Err(Status::COMPARE_FAILURE) }
}
