//! The way of a command from fetch to completion.

use flashrig_flash::{Failure, Nanos, Tag};
use flashrig_nvme::{Command, Status};

use super::Firmware;
use crate::controller::{Controller, State};
use crate::service::{Hosts, Job, Work};
use crate::transport::{ADMIN_QUEUE, Backlog, QueueId, Response};

impl Firmware {
    /// Takes commands from the queues while there is room in service, and says whether it took
    /// any. They arrive at the time of the next [`Self::advance`], so read the clock in between:
    /// then no command starts before the host submitted it.
    pub fn fetch(&mut self) -> bool {
        let ports = self.controllers.len();
        for _ in 0..ports {
            self.turn = if self.turn + 1 < ports { self.turn + 1 } else { 0 };
            self.fetch_from(self.turn);
        }
        // Another controller goes first next time.
        self.turn = if self.turn + 1 < ports { self.turn + 1 } else { 0 };
        !self.fetched.is_empty()
    }

    /// Starts the fetched commands, does a bounded amount of the work that is due by `now`, and
    /// posts completions. Returns the modelled times of those of I/O commands.
    pub fn advance(&mut self, now: Nanos) -> &[Nanos] {
        self.advance_to_completion(now, now).1
    }

    /// For virtual time, when no command will come before `limit`: like [`Self::advance`], but if
    /// nothing completes by `now` it goes on until something does. Also returns the time reached.
    #[inline(always)]
    pub fn advance_to_completion(&mut self, now: Nanos, limit: Nanos) -> (Nanos, &[Nanos]) {
        self.now = self.now.max(now);
        self.posted.clear();
        for index in 0..self.fetched.len() {
            self.dispatch(self.fetched[index]);
        }
        self.fetched.clear();
        if !self.faults.held.is_empty() {
            self.release_held();
        }
        self.admit();
        self.health.set_busy(self.now, self.io_in_service > 0);

        let may_skip = limit > now && self.posted.is_empty() && self.io_in_service > 0;
        let limit = if may_skip { limit.min(self.next_own_deadline()).max(now) } else { now };
        let (jobs, controllers) = (&mut self.jobs, &mut self.controllers);
        let mut hosts = Hosts { jobs, controllers, finished: &mut self.finished };
        while may_skip
            && hosts.finished.is_empty()
            && let Some(at) = self.flash.step(limit, &mut hosts)
        {
            self.now = self.now.max(at);
        }
        self.flash.advance(self.now, &mut hosts);
        for index in 0..self.finished.len() {
            let (tag, at, outcome) = self.finished[index];
            self.flash_finished(tag, at, outcome);
        }
        self.finished.clear();
        self.admit();

        if self.ordering.is_used() {
            self.release_ordered();
        }
        if self.predictable.is_enabled {
            self.watch_predictable();
        }
        if self.has_chores {
            self.do_chores();
        }
        self.health.set_busy(self.now, self.io_in_service > 0);
        (self.now, &self.posted)
    }

    /// Raises the interrupts that are due by `now`, and says whether there were any.
    #[inline]
    pub fn signal(&mut self, now: Nanos) -> bool {
        let before = self.health.interrupts;
        for Controller { interrupts, transport, .. } in &mut self.controllers {
            self.health.interrupts += interrupts.raise_due(now, transport.as_mut());
        }
        self.health.interrupts > before
    }

    /// When there next is work that no host has to ask for; [`Nanos::NEVER`] if there is none.
    pub fn next_deadline(&self) -> Nanos {
        self.flash.next_deadline().min(self.next_own_deadline())
    }

    /// When a host could next notice anything, if it sends nothing before. A caller for whom each
    /// turn is dear may wait for this and not for [`Self::next_deadline`], which changes no result.
    pub fn next_visible_deadline(&self) -> Nanos {
        let of_flash = match () {
            // Those look at the dies, and not only at completions.
            () if self.has_chores || self.predictable.is_enabled => self.flash.next_deadline(),
            () if self.free_tags.len() == self.jobs.len() => Nanos::NEVER,
            () => self.flash.earliest_completion(),
        };
        of_flash.min(self.next_own_deadline())
    }

    #[inline(always)]
    fn next_own_deadline(&self) -> Nanos {
        let held = self.faults.next_deadline().min(self.ordering.next_deadline());
        self.next_interrupt().min(held).min(self.predictable.next_deadline())
    }

    #[inline]
    fn next_interrupt(&self) -> Nanos {
        self.controllers.iter().map(|c| c.interrupts.next_deadline()).fold(Nanos::NEVER, Nanos::min)
    }

    /// Has the hosts signal their next command, which they need not while the caller polls. If
    /// this returns false, one may be waiting already: fetch again before sleeping.
    pub fn prepare_to_sleep(&mut self) -> bool {
        // A full drive takes no command before its next deadline anyway.
        let is_full = self.io_in_service >= self.gate.most_commands || self.free_tags.is_empty();
        let mut serving = self.controllers.iter_mut().filter(|c| c.state == State::Ready);
        is_full || serving.all(|controller| controller.transport.prepare_to_sleep())
    }

    /// Whether a host waits for an I/O command or its interrupt.
    pub fn is_busy(&self) -> bool {
        self.io_in_service > 0 || self.next_interrupt() < Nanos::NEVER
    }

    #[inline(always)]
    fn fetch_from(&mut self, port: usize) {
        let Controller { state, transport, .. } = &mut self.controllers[port];
        let Backlog { io_commands, has_other } =
            if *state == State::Ready { transport.backlog() } else { Backlog::UNKNOWN };
        while has_other && self.fetch_admin(port).is_some() {}
        for _ in 0..io_commands {
            if self.fetch_io(port).is_none() {
                break;
            }
        }
        if has_other {
            self.collect_events(port);
        }
    }

    fn fetch_admin(&mut self, port: usize) -> Option<()> {
        let controller = Some(&mut self.controllers[port]).filter(|c| c.takes_admin_commands())?;
        let &tag = self.free_tags.last()?;
        let command = &mut self.jobs[usize::from(tag)].command;
        controller.transport.fetch(ADMIN_QUEUE, tag, command).then_some(())?;
        self.open_job(port, ADMIN_QUEUE, Work::Other).map(|tag| self.fetched.push(tag))
    }

    #[inline]
    fn fetch_io(&mut self, port: usize) -> Option<()> {
        let Controller { state, arbiter, transport, features, .. } = &mut self.controllers[port];
        (*state == State::Ready && self.io_in_service < self.gate.most_commands).then_some(())?;
        let &tag = self.free_tags.last()?;
        let command = &mut self.jobs[usize::from(tag)].command;
        let queue = arbiter.fetch(transport.as_mut(), features.arbitration, tag, command)?;
        self.open_job(port, queue, Work::Other).map(|tag| self.fetched.push(tag))
    }

    /// Takes the tag that is last among the free ones.
    #[inline]
    pub(crate) fn open_job(&mut self, port: usize, queue: QueueId, work: Work) -> Option<Tag> {
        let tag = self.free_tags.pop()?;
        let (job, controller) = (&mut self.jobs[usize::from(tag)], &mut self.controllers[port]);
        (job.port, job.generation, job.queue) = (port, controller.generation, queue);
        (job.work, job.status) = (work, Status::SUCCESS);
        (job.sequence, job.inherits_barrier) = (self.taken, false);
        self.taken += 1;
        if let Some(arrivals) = &mut self.arrivals {
            arrivals.enter(tag, job);
        }
        controller.in_service += 1;
        self.io_in_service += u16::from(queue != ADMIN_QUEUE);
        Some(tag)
    }

    /// Frees the tag, and says whether the host still waits for its command.
    #[inline(always)]
    pub(crate) fn close_job(&mut self, tag: Tag) -> bool {
        if self.gate.is_in_use() {
            self.gate.leave(tag);
        }
        let job = &mut self.jobs[usize::from(tag)];
        let controller = &mut self.controllers[job.port];
        job.work = Work::None;
        if let Some(arrivals) = &mut self.arrivals {
            arrivals.leave(tag, job);
        }
        self.free_tags.push(tag);
        self.io_in_service -= u16::from(job.queue != ADMIN_QUEUE);
        controller.in_service -= 1;
        let is_awaited = job.generation == controller.generation;
        controller.orphans -= u32::from(!is_awaited);
        is_awaited
    }

    /// Whether its controller has been reset since it was taken.
    #[inline]
    pub(crate) fn is_orphan(&self, tag: Tag) -> bool {
        let job = &self.jobs[usize::from(tag)];
        job.generation != self.controllers[job.port].generation
    }

    #[inline(always)]
    fn dispatch(&mut self, tag: Tag) {
        let Job { command, port, queue, .. } = self.jobs[usize::from(tag)];
        self.jobs[usize::from(tag)].arrived = self.now;
        if self.is_orphan(tag) {
            self.close_job(tag);
        } else if queue == ADMIN_QUEUE {
            self.start_admin(tag, port, &command);
        } else {
            if self.command_log.is_some() {
                self.log_arrival(tag, queue, command);
            }
            if !self.gate.holds(tag, &command, self.namespace.block_shift(), &self.profile) {
                self.begin_io(tag, port, &command);
            }
        }
    }

    #[inline]
    pub(crate) fn begin_io(&mut self, tag: Tag, port: usize, command: &Command) {
        if !(self.faults.has_rules() && self.intercept(tag, command)) {
            self.start_io(tag, port, command);
        }
    }

    #[inline(always)]
    fn flash_finished(&mut self, tag: Tag, at: Nanos, outcome: Result<(), Failure>) {
        let Job { work, status, .. } = self.jobs[usize::from(tag)];
        if matches!(work, Work::Read | Work::Write) && outcome.is_ok() && !self.ordering.is_used() {
            self.complete(tag, at, status, 0);
        } else {
            self.follow_up(tag, at, outcome);
        }
    }

    /// Takes a command on from where the flash has left it.
    #[inline(never)]
    fn follow_up(&mut self, tag: Tag, at: Nanos, outcome: Result<(), Failure>) {
        let job = &mut self.jobs[usize::from(tag)];
        match outcome {
            Err(Failure::OutOfMemory) => job.status = Status::CAPACITY_EXCEEDED,
            Err(Failure::Busy(delay)) => return self.fail_fast(tag, at, delay),
            _ => {}
        }
        let (mut status, work) = (job.status, job.work);
        if self.ordering.is_used() && self.continue_ordered(tag, at) {
            return;
        }
        match work {
            Work::Shutdown => return self.shutdown_flushed(tag),
            Work::Format => status = self.end_format().map_or(Status::INTERNAL_ERROR, |()| status),
            _ if self.clear_next_range(tag, at) => return,
            _ => {}
        }
        self.complete(tag, at, status, 0);
    }

    /// Ends a command. Never inlined, so that a debugger can stop on every completion.
    #[inline(never)]
    pub(crate) fn complete(&mut self, tag: Tag, at: Nanos, status: Status, result: u64) {
        flashrig_flash::breakpoint_site!();
        let Job { work, arrived, .. } = self.jobs[usize::from(tag)];
        let mut read_time = self.flash.read_time(tag);
        if self.gate.is_in_use() && work == Work::Read && status.is_success() {
            self.gate.observe(tag, read_time);
        }
        read_time.total = at.max(arrived) - arrived;
        let is_awaited = self.close_job(tag);
        if let Some(log) = &mut self.command_log {
            let status = if is_awaited { status } else { Status::ABORT_REQUESTED };
            let has_read = status.is_success() && matches!(work, Work::Read | Work::Compare);
            log.ended(tag, at, status, has_read.then_some(read_time));
        }
        if !is_awaited {
            return;
        }
        let job = &self.jobs[usize::from(tag)];
        if status == Status::FAST_FAILED {
            // The host asked for it, so it is no entry for the error log.
            self.health.fast_failed_reads += 1;
        } else if !status.is_success() {
            self.health.log_failure(job.queue, &job.command, status);
        } else if job.queue != ADMIN_QUEUE {
            crate::io::count(&mut self.health, &job.command, work, job.bytes, read_time);
        }
        let (queue, cid) = (job.queue, job.command.cid);
        let response = Response { tag: Some(tag), queue, cid, status, result };
        if queue != ADMIN_QUEUE {
            self.posted.push(at);
        }
        let controller = &mut self.controllers[job.port];
        let vector = controller.transport.complete(&response);
        let Controller { interrupts, transport, .. } = controller;
        if interrupts.has_pointers()
            && interrupts.count_toward_pointer(transport.completion_queue(queue), at)
        {
            return;
        }
        match vector {
            // Coalescing does not apply to the admin queue.
            Some(vector) if job.queue == ADMIN_QUEUE => _ = controller.transport.interrupt(vector),
            Some(vector) => self.announce(tag, vector, at, status),
            None => {}
        }
    }
}
