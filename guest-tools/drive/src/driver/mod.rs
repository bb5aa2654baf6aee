//! A user-space NVMe driver with one I/O queue.

mod layout;
mod queue;
mod start;
mod urgent;
mod wait;

use std::os::fd::BorrowedFd;

use flashrig_firmware::{Bus, SharedMemory};
use flashrig_nvme::{Command, MEMORY_PAGE, Status};

pub use self::layout::Shape;
use self::queue::{LAID_OUT, QueuePair};
use self::start::Admin;
pub use self::wait::Wait;
use self::wait::Waiter;
pub(crate) use self::wait::new_event;
use crate::{Completed, Drive, Error, Info, MappedPmr, Nanos, Pmr, Tag};

/// A controller's registers. Only this crate can implement it.
#[allow(unreachable_pub, reason = "it bounds public methods, and is sealed by being unnamed")]
pub trait Device {
    /// Whether it runs by itself in real time. Then a register write is dear enough for shadow
    /// doorbells to pay, and waiting and reaping take time. Virtual time is spared all of that.
    const IS_REMOTE: bool;

    fn read(&mut self, offset: u64) -> Result<u32, Error>;

    fn write(&mut self, offset: u64, value: u32) -> Result<(), Error>;

    /// As [`Drive::poll`].
    fn run(&mut self, now: Nanos, _quiet_until: Nanos) -> Result<Nanos, Error> {
        Ok(now)
    }

    /// Whether it has posted completions that belong to a time after `now`.
    fn is_ahead_of(&self, _now: Nanos) -> bool {
        false
    }

    /// The time that it has reached, if that is virtual.
    fn reached(&self) -> Nanos {
        Nanos::ZERO
    }

    /// Its Persistent Memory Region, if that is in this process.
    fn pmr(&self) -> Option<SharedMemory> {
        None
    }

    /// As [`Drive::anticipate`].
    fn anticipate(&mut self, _offset: u64) {}

    /// The eventfd that counts the interrupts of vector 1.
    fn event(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

/// A [`Drive`] behind NVMe queues in this process's memory.
///
/// In real time it waits as its [`Wait`] says, and [`Drive::reap`] gives commands that are marked
/// URGENT ahead of others that completed before them. `examples/read.rs` is a whole program.
pub struct Driver<D> {
    pub(crate) device: D,
    dma: SharedMemory,
    pub(crate) shape: Shape,
    info: Info,
    admin_queue: QueuePair,
    queue: QueuePair,
    slots: Vec<Slot>,
    waiter: Waiter,
}

/// What the driver keeps for a tag.
struct Slot {
    buffer: u64,
    is_in_flight: bool,
}

impl<D: Device> Drive for Driver<D> {
    fn info(&self) -> Info {
        self.info
    }

    #[inline(always)]
    fn submit(&mut self, tag: Tag, mut command: Command, bytes: usize) {
        assert!(bytes <= self.shape.buffer_bytes, "the transfer is larger than its buffer");
        let slot = &mut self.slots[usize::from(tag)];
        assert!(!std::mem::replace(&mut slot.is_in_flight, true), "tag {tag} is in use");
        command.cid = tag;
        command.prp1 = slot.buffer;
        command.prp2 = match bytes.div_ceil(MEMORY_PAGE) {
            0 | 1 => 0,
            2 => command.prp1 + layout::PAGE,
            _ => self.shape.list(tag),
        };
        self.queue.push(&self.dma, &command);
        if D::IS_REMOTE {
            self.waiter.submitted(&command);
        }
    }

    #[inline(always)]
    fn anticipate(&mut self, offset: u64) {
        self.device.anticipate(offset);
    }

    #[inline(always)]
    fn poll(&mut self, now: Nanos, quiet_until: Nanos) -> Result<Nanos, Error> {
        self.queue.announce(&self.dma, &mut self.device)?;
        if D::IS_REMOTE {
            self.wait(now, quiet_until)?;
        }
        self.device.run(now, quiet_until)
    }

    fn prepare_to_sleep(&mut self) -> Result<Option<BorrowedFd<'_>>, Error> {
        Ok(if self.expect_interrupt()? { self.device.event() } else { None })
    }

    #[inline(always)]
    fn reap(&mut self, now: Nanos) -> Result<Option<Completed>, Error> {
        if self.device.is_ahead_of(now) {
            return Ok(None);
        }
        let entry = match D::IS_REMOTE {
            true => self.waiter.pop(&mut self.queue, &self.dma, now),
            false => self.queue.pop(&self.dma),
        };
        let Some(entry) = entry else { return Ok(None) };
        let slot = self.slots.get_mut(usize::from(entry.cid));
        if !slot.is_some_and(|slot| std::mem::take(&mut slot.is_in_flight)) {
            return Err(Error::Controller(format!("completed the unknown command {}", entry.cid)));
        }
        Ok(Some(Completed { tag: entry.cid, status: entry.status(), result: entry.result }))
    }

    fn read_buffer(&self, tag: Tag, into: &mut [u8]) {
        assert!(tag < self.shape.depth && into.len() <= self.shape.buffer_bytes);
        self.dma.read(self.shape.buffer(tag), into).expect(LAID_OUT);
    }

    fn write_buffer(&mut self, tag: Tag, data: &[u8]) {
        assert!(tag < self.shape.depth && data.len() <= self.shape.buffer_bytes);
        self.dma.write(self.shape.buffer(tag), data).expect(LAID_OUT);
    }

    fn admin(
        &mut self,
        now: Nanos,
        command: Command,
        data: &mut [u8],
    ) -> Result<Result<u64, Status>, Error> {
        let (device, queue) = (&mut self.device, &mut self.admin_queue);
        let now = if device.is_ahead_of(now) { device.run(now, now)? } else { now };
        Admin { device, dma: &self.dma, queue, now }.exchange(command, data)
    }

    fn pmr(&mut self) -> Result<Option<Box<dyn Pmr>>, Error> {
        Ok(self.device.pmr().map(|memory| Box::new(MappedPmr { memory }) as _))
    }
}
