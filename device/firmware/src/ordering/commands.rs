//! The ordered write, and the commands that open, list, settle and roll back the log.

use flashrig_flash::{Nanos, Request, Tag};
use flashrig_nvme::io::BlocksCdw12;
use flashrig_nvme::ordering::{Entry, Summary};
use flashrig_nvme::{Command, Status};
use zerocopy::IntoBytes;

use super::log::Refusal;
use super::region::Region;
use super::{PMR_ACCESS, Step, Task};
use crate::MAX_TRANSFER;
use crate::firmware::Firmware;
use crate::io::Started;
use crate::service::Job;

/// For a write whose range and buffer have been checked.
pub(crate) fn write(firmware: &mut Firmware, tag: Tag) -> Started {
    // A damaged log is not overwritten unasked: it may be all that tells of lost writes.
    if !firmware.ordering.is_used() && !firmware.pmr().is_some_and(Region::is_in) {
        firmware.new_log()?;
    }
    firmware.find_log()?;
    firmware.start_ordered(tag, |firmware, tag, command| {
        // The namespace may have been formatted while it waited.
        let range = firmware.namespace.bytes(command.slba(), command.blocks());
        let bytes = firmware.jobs[usize::from(tag)].bytes.into();
        let range = range.ok().filter(|range| range.end - range.start == bytes);
        let range = range.ok_or(Refusal::Never(Status::LBA_OUT_OF_RANGE))?;
        let serial = firmware.ordering.log().append(Entry::of(command), command.order())?;
        let request = Request::Write { range, fua: BlocksCdw12::from(command.cdw12).fua() };
        firmware.submit_step(tag, firmware.now + PMR_ACCESS, request, Step::Write { serial });
        Ok(())
    })
}

pub(crate) fn open(firmware: &mut Firmware, tag: Tag, _: usize, command: &Command) -> Started {
    let (owner, empties) = (command.cdw10, command.cdw11 == 1);
    if command.cdw11 > 1 || command.order().leased() {
        return Err(Status::INVALID_FIELD);
    }
    match firmware.find_log() {
        Ok(log) if owner != 0 && owner != log.region.owner() => return Err(Status::TAKEN_OVER),
        Ok(log) => log.lease = None,
        Err(_) if empties => firmware.new_log()?,
        Err(status) => return Err(status),
    }
    firmware.start_ordered(tag, |firmware, tag, command| {
        firmware.ordering.log().lease = None;
        let sequence = firmware.jobs[usize::from(tag)].sequence;
        firmware.await_tasks(|job| job.command.order().leased() || job.sequence < sequence)?;
        let owner = command.cdw10;
        if owner != 0 && owner != firmware.ordering.log().region.owner() {
            return Err(Refusal::Never(Status::TAKEN_OVER));
        }
        if command.cdw11 == 1 {
            firmware.new_log().map_err(Refusal::Never)?;
        }
        let (owner, lease) = firmware.ordering.log().grant(owner == 0);
        let result = u64::from(lease) << 32 | u64::from(owner);
        firmware.submit_step(tag, firmware.now, Request::Flush, Step::EndOpen { result });
        Ok(())
    })
}

pub(crate) fn list(firmware: &mut Firmware, tag: Tag, port: usize, command: &Command) -> Started {
    let bytes = command.cdw10 as usize * 4;
    if !(size_of::<Summary>()..=MAX_TRANSFER).contains(&bytes) {
        return Err(Status::INVALID_FIELD);
    }
    let is_volatile = firmware.profile.has_volatile_cache().into();
    let log = firmware.find_log()?;
    log.check_stream(command.stream())?;
    let (summary, entries) = log.list(command.stream());
    let mut data = Summary { is_volatile, ..summary }.as_bytes().to_vec();
    let entries = entries.skip(command.cdw11 as usize).take(bytes / size_of::<Entry>());
    entries.for_each(|entry| data.extend(entry.as_bytes()));
    data.resize(bytes, 0);
    let transport = &mut firmware.controllers[port].transport;
    transport.locate_data(tag, command, bytes)?;
    transport.write_data(tag, 0, &data)?;
    firmware.end_soon(tag);
    Ok(())
}

pub(crate) fn settle(firmware: &mut Firmware, tag: Tag, _: usize, command: &Command) -> Started {
    let log = firmware.find_log()?;
    log.check_stream(command.stream())?;
    log.settle(command.stream(), command.cdw2);
    firmware.ordering.stir(firmware.now);
    firmware.end_soon(tag);
    Ok(())
}

pub(crate) fn roll_back(firmware: &mut Firmware, tag: Tag, _: usize, command: &Command) -> Started {
    firmware.find_log()?.check_stream(command.stream())?;
    firmware.start_ordered(tag, |firmware, tag, command| {
        let (stream, group, log) = (command.stream(), command.cdw2, firmware.ordering.log());
        // Format NVM may have made a log with fewer streams while it waited.
        log.check_stream(stream).map_err(Refusal::Never)?;
        if group < log.settled(stream) {
            return Err(Refusal::Never(Status::SEQUENCE_REPEATED));
        }
        log.break_stream(stream);
        firmware.await_tasks(|job| job.command.stream() == stream)?;
        let erase = firmware.ordering.log().begin_roll_back(stream, group);
        let range = |entry: &Entry| firmware.namespace.bytes(entry.slba, entry.blocks()).ok();
        let ranges = &mut firmware.jobs[usize::from(tag)].ranges;
        ranges.extend(erase.iter().filter_map(range));
        let at = firmware.now + PMR_ACCESS * erase.len() as u32;
        match ranges.pop() {
            Some(range) => {
                firmware.submit_step(tag, at, Request::Zero { range, fua: false }, Step::Erase);
            }
            None => _ = firmware.take_step(tag, at, Step::EndRollBack),
        }
        Ok(())
    })
}

impl Firmware {
    /// Refuses for now while the flash works for an ordered command that matches.
    fn await_tasks(&self, matches: impl Fn(&Job) -> bool) -> Result<(), Refusal> {
        let is_ordered = |task: &Option<Task>| task.is_some_and(|t| !matches!(t.step, Step::Flush));
        let mut tasks = self.ordering.tasks.iter().zip(&self.jobs);
        match tasks.any(|(task, job)| is_ordered(task) && matches(job)) {
            true => Err(Refusal::NotYet(Status::SEQUENCE_GAP)),
            false => Ok(()),
        }
    }

    /// Ends a command that has no work for the flash.
    fn end_soon(&mut self, tag: Tag) {
        let at = self.now + self.flash.config().timing.command + PMR_ACCESS;
        self.end_at(tag, at, Status::SUCCESS, 0);
    }

    pub(super) fn take_step(&mut self, tag: Tag, at: Nanos, step: Step) -> bool {
        let Job { command, mut status, .. } = self.jobs[usize::from(tag)];
        let (stream, is_volatile) = (command.stream(), !self.flash.writes_are_durable());
        let log = self.ordering.log();
        // Format NVM empties the log under commands in service, and it may then have fewer streams.
        let is_known = log.check_stream(stream).is_ok();
        match step {
            Step::Flush => return false,
            Step::EndOpen { result } => {
                let scan = std::mem::take(&mut self.ordering.scan);
                self.end_at(tag, at + scan + PMR_ACCESS, status, result);
                return true;
            }
            _ if !is_known => status = Status::UNKNOWN_STREAM,
            _ if !status.is_success() => log.break_stream(stream),
            Step::Write { serial } => {
                let is_cached = is_volatile && !BlocksCdw12::from(command.cdw12).fua();
                if is_cached {
                    log.cached(stream, serial)
                } else {
                    log.persisted(stream, serial)
                }
                // A host without a lease leaves it to the drive to make room.
                let makes_room = !command.order().leased() && log.needs_flush();
                if is_volatile && (Entry::of(&command).flags().flush() || makes_room) {
                    self.submit_step(tag, at, Request::Flush, Step::EndWrite);
                    return true;
                }
                let at = if is_cached { at } else { at + PMR_ACCESS };
                self.end_write(tag, at, stream);
                return true;
            }
            Step::EndWrite => {
                self.end_write(tag, at + PMR_ACCESS, stream);
                return true;
            }
            Step::Erase => {
                match self.jobs[usize::from(tag)].ranges.pop() {
                    Some(range) => {
                        self.submit_step(tag, at, Request::Zero { range, fua: false }, step)
                    }
                    None => self.submit_step(tag, at, Request::Flush, Step::EndRollBack),
                }
                return true;
            }
            Step::EndRollBack => log.end_roll_back(stream, command.cdw11 == 1),
        }
        self.jobs[usize::from(tag)].ranges.clear();
        self.end_at(tag, at + PMR_ACCESS, status, 0);
        true
    }

    /// Success would vouch for the writes before it.
    fn end_write(&mut self, tag: Tag, at: Nanos, stream: u16) {
        let is_broken = self.ordering.log().is_broken(stream);
        self.end_at(tag, at, if is_broken { Status::STREAM_BROKEN } else { Status::SUCCESS }, 0);
    }
}
