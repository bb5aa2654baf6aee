//! The target of ordered writes, after Rio (Liao, Yang and Shu, EuroSys 2023).
//!
//! A write is logged in the PMR and goes to the flash when its turn has come, and its entry is
//! marked when its data is durable. Nothing here touches the PMR before a host asks for order.

mod commands;
mod log;
mod region;

use std::collections::BTreeMap;

use flashrig_flash::{Nanos, Request, Tag};
use flashrig_nvme::{Command, Status};

pub(crate) use self::commands::{list, open, roll_back, settle, write};
use self::log::{Log, Refusal};
use self::region::Region;
use crate::firmware::Firmware;

/// Persisting or reading 32 bytes of the PMR, as the paper measured it.
const PMR_ACCESS: Nanos = Nanos(600);
/// How long a command waits for its turn or for room. Linux gives up after 30 s.
const PATIENCE: Nanos = Nanos::micros(5_000_000);
/// The data of the commands that wait. It leaves room in a TCP queue for one more of any size.
const WAITING_BYTES: u32 = 3 << 20;

/// What a command does when the flash is done with it.
#[derive(Clone, Copy)]
enum Step {
    /// Any flush, whose command ends in the usual way.
    Flush,
    Write {
        serial: u64,
    },
    EndWrite,
    Erase,
    EndRollBack,
    EndOpen {
        result: u64,
    },
}

#[derive(Clone, Copy)]
struct Task {
    step: Step,
    /// Of the log, if the flash's work is a flush.
    flush_mark: Option<u64>,
}

/// Starts a command if it can. One that waits has it called again whenever the log has changed.
type Attempt = fn(&mut Firmware, Tag, &Command) -> Result<(), Refusal>;

struct Waiting {
    tag: Tag,
    attempt: Attempt,
    stream: u16,
    /// Its share of [`WAITING_BYTES`].
    weight: u32,
}

/// All of it is lost with the power.
#[derive(Default)]
pub(crate) struct Ordering {
    log: Option<Log>,
    /// The time that reading the log took, until an Open has paid for it.
    scan: Nanos,
    /// By tag, once there is a log.
    tasks: Vec<Option<Task>>,
    waiting: Vec<Waiting>,
    /// When to attempt those again, if nothing changes before.
    retry_at: Option<Nanos>,
    /// Commands that end when their last access to the PMR has.
    ending: BTreeMap<(Nanos, Tag), (Status, u64)>,
}

impl Ordering {
    #[inline]
    pub(crate) fn is_used(&self) -> bool {
        self.log.is_some()
    }

    #[inline]
    pub(crate) fn next_deadline(&self) -> Nanos {
        if !self.is_used() {
            return Nanos::NEVER;
        }
        let end = self.ending.first_key_value().map_or(Nanos::NEVER, |(&(at, _), _)| at);
        end.min(self.retry_at.unwrap_or(Nanos::NEVER))
    }

    /// Has the commands that wait look again: a reset does not wait for them.
    pub(crate) fn stir(&mut self, now: Nanos) {
        if !self.waiting.is_empty() {
            self.retry_at = Some(now);
        }
    }

    /// Call it before a flush that is no ordered command's goes to the flash.
    pub(crate) fn flush_begins(&mut self, tag: Tag) {
        if let Some(log) = &self.log {
            let flush_mark = Some(log.flush_mark());
            self.tasks[usize::from(tag)] = Some(Task { step: Step::Flush, flush_mark });
        }
    }

    /// Call it when every completed write is durable.
    pub(crate) fn drained(&mut self) {
        if let Some(log) = &mut self.log {
            log.flushed(log.flush_mark());
        }
    }

    #[inline]
    pub(crate) fn check_lease(&self, command: &Command) -> Result<(), Status> {
        let (order, lease) = (command.order(), || self.log.as_ref().and_then(|log| log.lease));
        match order.leased() && Some(order.lease()) != lease() {
            true => Err(Status::LEASE_EXPIRED),
            false => Ok(()),
        }
    }

    fn log(&mut self) -> &mut Log {
        self.log.as_mut().expect("the command has found a log")
    }
}

impl Firmware {
    /// Reads the log if that is yet to be done.
    fn find_log(&mut self) -> Result<&mut Log, Status> {
        if !self.ordering.is_used() {
            let log = self.pmr().and_then(Region::open).and_then(Log::read);
            let log = log.ok_or(Status::NO_LOG)?;
            self.ordering.scan = PMR_ACCESS * log.region.slots;
            self.install_log(log);
        }
        Ok(self.ordering.log())
    }

    /// Overwrites the PMR with an empty log.
    fn new_log(&mut self) -> Result<(), Status> {
        let log = self.pmr().map(Region::format).and_then(Log::read).ok_or(Status::NO_LOG)?;
        match &mut self.ordering.log {
            Some(old) => old.replace(log),
            None => self.install_log(log),
        }
        Ok(())
    }

    fn install_log(&mut self, log: Log) {
        (self.ordering.log, self.ordering.tasks) = (Some(log), vec![None; self.jobs.len()]);
    }

    /// After Format NVM, the entries would name blocks that are gone.
    pub(crate) fn empty_order_log(&mut self) {
        if self.pmr().is_some_and(Region::is_in) {
            // It fails only if a host overwrites the region meanwhile.
            let _ = self.new_log();
        }
    }

    /// Starts a command, or has it wait.
    fn start_ordered(&mut self, tag: Tag, attempt: Attempt) -> Result<(), Status> {
        let command = self.jobs[usize::from(tag)].command;
        let outcome = attempt(self, tag, &command);
        self.ordering.stir(self.now);
        let status = match outcome {
            Ok(()) => return Ok(()),
            Err(Refusal::Never(status)) => return Err(status),
            Err(Refusal::NotYet(status)) => status,
        };
        // The other commands wait only for the flash, which takes no share.
        let (stream, mut weight) = (command.stream(), 0);
        if command.sends_data() {
            // A quarter of the tags never wait, and no stream takes more of the rest than it leaves.
            let least = WAITING_BYTES.div_ceil((u32::from(self.profile.commands) * 3 / 4).max(1));
            weight = self.jobs[usize::from(tag)].bytes.max(least);
            let counted = |other: &Waiting| other.weight << u8::from(other.stream == stream);
            if self.ordering.waiting.iter().map(counted).sum::<u32>() + weight > WAITING_BYTES {
                return Err(status);
            }
        }
        self.ordering.waiting.push(Waiting { tag, attempt, stream, weight });
        self.ordering.stir(self.now);
        Ok(())
    }

    /// Ends and attempts the commands whose time has come.
    pub(crate) fn release_ordered(&mut self) {
        if self.ordering.retry_at.is_some_and(|at| at <= self.now) {
            self.retry_waiting();
        }
        while let Some(first) = self.ordering.ending.first_entry()
            && first.key().0 <= self.now
        {
            let ((at, tag), (status, result)) = first.remove_entry();
            self.complete(tag, at, status, result);
        }
    }

    fn retry_waiting(&mut self) {
        let mut waiting = std::mem::take(&mut self.ordering.waiting);
        let mut before = usize::MAX;
        while waiting.len() < std::mem::replace(&mut before, waiting.len()) {
            waiting.retain(|&Waiting { tag, attempt, .. }| {
                let job = &self.jobs[usize::from(tag)];
                let (command, is_late) = (job.command, self.now >= job.arrived + PATIENCE);
                let outcome = match self.ordering.check_lease(&command) {
                    _ if self.is_orphan(tag) => Err(Refusal::Never(Status::ABORT_REQUESTED)),
                    Ok(()) => attempt(self, tag, &command),
                    Err(status) => Err(Refusal::Never(status)),
                };
                match outcome {
                    Ok(()) => {}
                    Err(Refusal::NotYet(_)) if !is_late => return true,
                    Err(Refusal::NotYet(status) | Refusal::Never(status)) => {
                        self.complete(tag, self.now, status, 0);
                    }
                }
                false
            });
        }
        let deadline = |waiting: &Waiting| self.jobs[usize::from(waiting.tag)].arrived + PATIENCE;
        self.ordering.retry_at = waiting.iter().map(deadline).min();
        self.ordering.waiting = waiting;
    }

    fn submit_step(&mut self, tag: Tag, at: Nanos, request: Request, step: Step) {
        let flush_mark = (request == Request::Flush).then(|| self.ordering.log().flush_mark());
        self.ordering.tasks[usize::from(tag)] = Some(Task { step, flush_mark });
        match at > self.now {
            true => self.flash.submit_later(at, tag, request),
            false => self.flash.submit(at, tag, request),
        }
    }

    fn end_at(&mut self, tag: Tag, at: Nanos, status: Status, result: u64) {
        self.ordering.ending.insert((at, tag), (status, result));
    }

    /// Goes on after the flash's work for a tag. False if the command is to end in the usual way.
    pub(crate) fn continue_ordered(&mut self, tag: Tag, at: Nanos) -> bool {
        // A host that has switched the cache off sends no flush.
        if self.flash.writes_are_durable() {
            self.ordering.drained();
        }
        let Some(task) = self.ordering.tasks[usize::from(tag)].take() else { return false };
        if let Some(mark) = task.flush_mark {
            self.ordering.log().flushed(mark);
        }
        self.ordering.stir(self.now);
        self.take_step(tag, at, task.step)
    }
}
