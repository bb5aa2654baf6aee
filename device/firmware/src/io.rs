//! The NVM command set: turns each command into work for the flash.

use std::ops::Range;

use flashrig_flash::{Nanos, ReadTime, Request, Tag};
use flashrig_nvme::io::{
    BlocksCdw12, DatasetCdw10, DatasetCdw11, DatasetRange, HintsCdw13, IoOpcode,
};
use flashrig_nvme::logs::Effects;
use flashrig_nvme::predictable::FAILED_FAST;
use flashrig_nvme::{ALL_NAMESPACES, Command, CommandFlags, Status};
use zerocopy::IntoBytes;

use crate::firmware::Firmware;
use crate::health::Health;
use crate::namespace::NAMESPACE_ID;
use crate::service::Work;
use crate::{MAX_TRANSFER, ordering};

/// `Err` ends the command at once with that status, which is success if it has nothing to do.
pub(crate) type Started = Result<(), Status>;
type Handler = fn(&mut Firmware, Tag, usize, &Command) -> Started;

/// The supported commands. Identify and the effects log are made from this.
#[inline(always)]
pub(crate) fn lookup(opcode: IoOpcode) -> Option<(Handler, Effects)> {
    const READS: Effects = Effects::new().with_csupp(true);
    const WRITES: Effects = READS.with_lbcc(true);
    Some(match opcode {
        IoOpcode::READ => (read, READS),
        IoOpcode::WRITE => (write, WRITES),
        IoOpcode::FLUSH => (flush, READS),
        IoOpcode::COMPARE => (compare, READS),
        IoOpcode::WRITE_ZEROES => (write_zeroes, WRITES),
        IoOpcode::DATASET_MANAGEMENT => (dataset_management, WRITES),
        IoOpcode::ORDER_OPEN => (ordering::open, READS),
        IoOpcode::ORDER_LIST => (ordering::list, READS),
        IoOpcode::ORDER_SETTLE => (ordering::settle, READS),
        IoOpcode::ORDER_ROLL_BACK => (ordering::roll_back, WRITES),
        _ => return None,
    })
}

impl Firmware {
    /// Never inlined, so that a debugger can stop on every I/O command.
    #[inline(never)]
    pub(crate) fn start_io(&mut self, tag: Tag, port: usize, command: &Command) {
        flashrig_flash::breakpoint_site!();
        let started = match self.check_io(command) {
            Ok(handler) => handler(self, tag, port, command),
            Err(status) => Err(status),
        };
        if let Err(status) = started {
            self.complete(tag, self.now, status, 0);
        }
    }

    #[inline(always)]
    fn submit(&mut self, tag: Tag, request: Request) -> Started {
        self.flash.submit(self.now, tag, request);
        Ok(())
    }

    /// Starts on the next range of a Dataset Management command, if it has one.
    pub(crate) fn clear_next_range(&mut self, tag: Tag, now: Nanos) -> bool {
        let job = &mut self.jobs[usize::from(tag)];
        let Some(range) = job.ranges.pop() else { return false };
        if !job.status.is_success() {
            job.ranges.clear();
            return false;
        }
        self.flash.submit(now, tag, trim(range));
        true
    }

    /// Ends a read that would have waited `delay` for garbage collection.
    pub(crate) fn fail_fast(&mut self, tag: Tag, at: Nanos, delay: Nanos) {
        let micros = delay.0.div_ceil(1000).clamp(1, u32::MAX.into());
        self.complete(tag, at, Status::FAST_FAILED, u64::from(FAILED_FAST) << 32 | micros);
    }

    fn check_io(&self, command: &Command) -> Result<Handler, Status> {
        let opcode = IoOpcode(command.opcode);
        let (handler, _) = lookup(opcode).ok_or(Status::INVALID_OPCODE)?;
        self.ordering.check_lease(command)?;
        match command.nsid {
            _ if CommandFlags::from(command.flags).fuse() != 0 => Err(Status::INVALID_FIELD),
            NAMESPACE_ID if self.namespace.formatting => Err(Status::FORMAT_IN_PROGRESS),
            NAMESPACE_ID => Ok(handler),
            ALL_NAMESPACES if opcode == IoOpcode::FLUSH => Ok(handler),
            ALL_NAMESPACES => Err(Status::INVALID_FIELD),
            _ => Err(Status::INVALID_NAMESPACE),
        }
    }

    /// Checks a command that moves blocks, finds its buffer, and returns its bytes of the drive.
    #[inline(always)]
    fn begin_transfer(
        &mut self,
        tag: Tag,
        port: usize,
        command: &Command,
        work: Work,
    ) -> Result<Range<u64>, Status> {
        let bytes = command.blocks() << self.namespace.block_shift();
        if bytes as usize > MAX_TRANSFER {
            return Err(Status::INVALID_FIELD);
        }
        let range = self.namespace.bytes(command.slba(), command.blocks())?;
        // The lookup will miss the CPU's cache, and finding the buffer can hide some of that.
        self.flash.prefetch(range.start);
        self.controllers[port].transport.locate_data(tag, command, bytes as usize)?;
        let job = &mut self.jobs[usize::from(tag)];
        (job.work, job.bytes) = (work, bytes);
        Ok(range)
    }
}

/// Adds a successful command to the drive's counters. Only a read has more of `time` than its total.
#[inline]
pub(crate) fn count(
    health: &mut Health,
    command: &Command,
    work: Work,
    bytes: u32,
    time: ReadTime,
) {
    let hints = HintsCdw13::from(command.cdw13);
    health.urgent_commands += u64::from(hints.urgent());
    health.barrier_commands += u64::from(hints.barrier());
    let (commands, total) = match work {
        Work::Read | Work::Compare => {
            health.read_time += time;
            (&mut health.reads, &mut health.bytes_read)
        }
        Work::Write => {
            health.write_time += time.total;
            (&mut health.writes, &mut health.bytes_written)
        }
        _ => return,
    };
    *commands += 1;
    *total += u64::from(bytes);
    if let Some(latencies) = &mut health.latencies {
        latencies[usize::from(work == Work::Write)].record(time.total);
    }
}

fn read(firmware: &mut Firmware, tag: Tag, port: usize, command: &Command) -> Started {
    let range = firmware.begin_transfer(tag, port, command, Work::Read)?;
    match HintsCdw13::from(command.cdw13).pl() {
        HintsCdw13::FAIL_FAST => firmware.submit(tag, Request::ReadUnlessBusy(range)),
        _ => firmware.submit(tag, Request::Read(range)),
    }
}

fn compare(firmware: &mut Firmware, tag: Tag, port: usize, command: &Command) -> Started {
    let range = firmware.begin_transfer(tag, port, command, Work::Compare)?;
    firmware.submit(tag, Request::Read(range))
}

fn write(firmware: &mut Firmware, tag: Tag, port: usize, command: &Command) -> Started {
    let range = firmware.begin_transfer(tag, port, command, Work::Write)?;
    if command.order().ordered() {
        return ordering::write(firmware, tag);
    }
    firmware.submit(tag, Request::Write { range, fua: BlocksCdw12::from(command.cdw12).fua() })
}

fn flush(firmware: &mut Firmware, tag: Tag, _: usize, _: &Command) -> Started {
    firmware.ordering.flush_begins(tag);
    firmware.submit(tag, Request::Flush)
}

/// Deallocates whether or not it is asked to, which the specification allows.
fn write_zeroes(firmware: &mut Firmware, tag: Tag, _: usize, command: &Command) -> Started {
    let range = firmware.namespace.bytes(command.slba(), command.blocks())?;
    firmware.submit(tag, Request::Zero { range, fua: BlocksCdw12::from(command.cdw12).fua() })
}

fn dataset_management(
    firmware: &mut Firmware,
    tag: Tag,
    port: usize,
    command: &Command,
) -> Started {
    if !DatasetCdw11::from(command.cdw11).ad() {
        return Err(Status::SUCCESS);
    }
    let count = usize::from(DatasetCdw10::from(command.cdw10).nr()) + 1;
    let list = &mut [DatasetRange::default(); 256][..count];
    let transport = &mut firmware.controllers[port].transport;
    transport.locate_data(tag, command, size_of_val(list))?;
    transport.read_data(tag, 0, list.as_mut_bytes())?;

    let ranges = list.iter().map(|range| firmware.namespace.bytes(range.slba, range.blocks));
    // One bad range refuses the command before any is cleared.
    ranges.clone().try_for_each(|range| range.map(drop))?;
    if let Some(log) = &mut firmware.command_log {
        log.trims(tag, ranges.clone().flatten());
    }
    let left = &mut firmware.jobs[usize::from(tag)].ranges;
    left.extend(ranges.rev().flatten().filter(|range| !range.is_empty()));
    let range = left.pop().ok_or(Status::SUCCESS)?;
    firmware.submit(tag, trim(range))
}

/// A completed trim is durable, and hosts do not flush after one. So the parts of pages at its ends,
/// which pass through the cache, are written as with FUA.
fn trim(range: Range<u64>) -> Request {
    Request::Zero { range, fua: true }
}
