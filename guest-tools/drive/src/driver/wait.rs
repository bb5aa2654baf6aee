//! How the driver waits for a device that runs in real time.

use std::os::fd::{BorrowedFd, OwnedFd};

use flashrig_firmware::SharedMemory;
use flashrig_nvme::registers::{ControllerStatus, InterruptPointer, Register};
use flashrig_nvme::{Command, Completion};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::Errno;

use super::queue::QueuePair;
use super::start::IO_QUEUE;
use super::urgent::Urgent;
use super::{Device, Driver};
use crate::{Error, LONGEST_SLEEP, Nanos};

/// Shared memory stays silent when its other user dies, so a register is read this often.
const CHECK_INTERVAL: Nanos = Nanos(1_000_000_000);

/// What [`Drive::poll`](crate::Drive::poll) does while commands are in flight. It never sleeps past
/// its `quiet_until`, nor for more than 100 ms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// It returns at once, and the drive raises no interrupts.
    Poll,
    /// It sleeps until there is a completion. The drive interrupts by its policy, which unless
    /// changed is for each one.
    Interrupt,
    /// It sets the interrupt pointer and sleeps until there are this many completions, or as many
    /// as are in flight. While an URGENT command is in flight, one is enough.
    Pointer(u16),
}

pub(super) struct Waiter {
    wait: Wait,
    urgent: Urgent,
    submitted: u64,
    reaped: u64,
    /// The completion, counted from the first, that the pointer was last set to. An interrupt
    /// clears it, since the pointer may have timed out.
    armed: Option<u64>,
    interrupts: u64,
    heard_at: Nanos,
}

pub(crate) fn new_event() -> Result<OwnedFd, Error> {
    eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)
        .map_err(|cause| Error::Linux("make an eventfd".into(), cause.into()))
}

/// Returns the interrupts since the last call.
fn drain(event: Option<BorrowedFd>) -> u64 {
    let mut count = [0; 8];
    // It fails only when there are none.
    let _ = event.map(|event| rustix::io::read(event, &mut count));
    u64::from_ne_bytes(count)
}

impl Waiter {
    pub(super) fn new(wait: Wait, depth: u16, event: Option<BorrowedFd>) -> Result<Self, Error> {
        if wait == Wait::Pointer(0) {
            return Err(Error::Shape("the pointer must wait for 1 completion or more".into()));
        }
        if wait != Wait::Poll && event.is_none() {
            return Err(Error::Shape("a drive in virtual time can only be polled".into()));
        }
        drain(event);
        let (urgent, heard_at) = (Urgent::new(depth), Nanos::ZERO);
        Ok(Self { wait, urgent, submitted: 0, reaped: 0, armed: None, interrupts: 0, heard_at })
    }

    #[inline]
    pub(super) fn submitted(&mut self, command: &Command) {
        self.submitted += 1;
        self.urgent.submitted(command);
    }

    #[inline]
    pub(super) fn pop(
        &mut self,
        queue: &mut QueuePair,
        dma: &SharedMemory,
        now: Nanos,
    ) -> Option<Completion> {
        let entry = self.urgent.pop(queue, dma)?;
        (self.reaped, self.heard_at) = (self.reaped + 1, now);
        Some(entry)
    }

    /// How many entries from the head to sleep for, if any.
    #[inline]
    fn wanted(&self) -> Option<u32> {
        let most = match self.wait {
            Wait::Poll => return None,
            Wait::Pointer(batch) if !self.urgent.is_any_in_flight() => batch,
            _ => 1,
        };
        let in_flight = self.submitted.saturating_sub(self.reaped);
        (in_flight > 0 && !self.urgent.has_skipped()).then(|| in_flight.min(most.into()) as u32)
    }
}

impl<D: Device> Driver<D> {
    /// The I/O queue's interrupts that have reached this process since the controller started.
    pub fn interrupts(&mut self) -> u64 {
        let count = drain(self.device.event());
        if count > 0 {
            self.waiter.armed = None;
        }
        self.waiter.interrupts += count;
        self.waiter.interrupts
    }

    #[inline]
    pub(super) fn wait(&mut self, now: Nanos, quiet_until: Nanos) -> Result<(), Error> {
        if now > self.waiter.heard_at + CHECK_INTERVAL {
            self.waiter.heard_at = now;
            if ControllerStatus::from(self.device.read(Register::CSTS.0)?).cfs() {
                return Err(Error::Controller("reports a fatal error".into()));
            }
        }
        if quiet_until <= now || !self.expect_interrupt()? {
            return Ok(());
        }
        let event = self.device.event().expect("a device without one is polled");
        let time = Timespec { tv_sec: 0, tv_nsec: (quiet_until - now).min(LONGEST_SLEEP).0 as _ };
        match poll(&mut [PollFd::new(&event, PollFlags::IN)], Some(&time)) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(cause) => Err(Error::Linux("wait for an interrupt".into(), cause.into())),
        }
    }

    /// Returns whether to sleep. If so, the eventfd will be signalled when the entries are there.
    #[inline]
    pub(super) fn expect_interrupt(&mut self) -> Result<bool, Error> {
        let Some(wanted) = self.waiter.wanted() else { return Ok(false) };
        let are_there = |driver: &Self| driver.queue.peek(&driver.dma, wanted - 1).is_some();
        if are_there(self) {
            return Ok(false);
        }
        // An entry is posted before its interrupt, so what this discards the second look sees.
        self.interrupts();
        if are_there(self) {
            return Ok(false);
        }
        let (next, last) = (self.waiter.reaped + 1, self.waiter.reaped + u64::from(wanted));
        // A write is dear, and a pointer that comes sooner than need be costs no more than it.
        let will_do = self.waiter.armed.is_some_and(|armed| (next..=last).contains(&armed));
        if matches!(self.waiter.wait, Wait::Pointer(_)) && !will_do {
            self.queue.announce_head(&self.dma, &mut self.device)?;
            let index = self.queue.index(wanted) as u16;
            let pointer = InterruptPointer::new().with_index(index).with_armed(true);
            self.device.write(InterruptPointer::offset(IO_QUEUE), pointer.into())?;
            self.waiter.armed = Some(last);
        }
        Ok(true)
    }
}
