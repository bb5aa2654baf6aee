//! Passes the requests of one queue of each device to a drive. The devices divide its tags.
#![allow(unsafe_code, reason = "the kernel uses a tag's buffer while it has the tag")]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use flashrig_firmware::{Bus, SharedMemory};
use flashrig_nvme::io::{BlocksCdw12, DatasetCdw11, DatasetRange, IoOpcode};
use flashrig_nvme::{Command, MEMORY_PAGE, Status};
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode, squeue};
use memmap2::{MmapMut, MmapOptions};
use rustix::event::PollFlags;
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::abi::{self, Answer, Request, SECTOR};
use crate::{Clock, Completed, Drive, Error, Info, LONGEST_SLEEP, Nanos, RealClock, Tag};

/// In the place of a tag: the drive's descriptor is readable.
const WAKE: u64 = u64::MAX;

/// A device, as each of its queues knows it.
#[derive(Clone)]
pub(super) struct Device {
    pub(super) file: Arc<File>,
    /// Where on the drive it starts.
    pub(super) first_sector: u64,
}

struct Lane {
    device: Device,
    requests: SharedMemory,
    /// Tags that the kernel has not ended.
    live: u16,
}

pub(super) struct Queue {
    ring: IoUring,
    number: u16,
    /// A device's lane is let go when it has stopped, so that it can be deleted. The last stays.
    lanes: Vec<Option<Lane>>,
    live_lanes: usize,
    /// The kernel copies to and from them only on this thread, and not once the files are closed.
    buffers: MmapMut,
    /// That of one device.
    info: Info,
    /// For each tag at the drive, its request's operation and the bytes that it moves.
    in_flight: Vec<Option<(u8, usize)>>,
    at_drive: u16,
    /// Whether the drive's descriptor counts even with nothing in flight.
    pub(super) always_watches: bool,
    is_watching: bool,
}

impl Queue {
    /// Offers every tag to the kernel, which ties the queue to this thread.
    pub(super) fn new(devices: Vec<Device>, number: u16, info: Info) -> io::Result<Self> {
        let tags = info.depth * devices.len() as u16;
        let bytes = |depth: u16| {
            (usize::from(depth) * size_of::<Request>()).next_multiple_of(MEMORY_PAGE) as u64
        };
        let lane = |device: Device| {
            let offset = u64::from(number) * bytes(abi::MAX_DEPTH);
            let requests = SharedMemory::map(&device.file, offset, bytes(info.depth), false)?;
            Ok(Some(Lane { device, requests, live: info.depth }))
        };
        let buffer_bytes = usize::from(tags) * info.buffer_bytes;
        let mut queue = Self {
            ring: IoUring::new(u32::from(tags) + 1)?,
            number,
            live_lanes: devices.len(),
            lanes: devices.into_iter().map(lane).collect::<io::Result<_>>()?,
            buffers: MmapOptions::new().len(buffer_bytes).no_reserve_swap().map_anon()?,
            info,
            in_flight: vec![None; tags.into()],
            at_drive: 0,
            always_watches: false,
            is_watching: false,
        };
        (0..tags).for_each(|tag| queue.answer(abi::FETCH, tag, 0));
        queue.ring.submit().map(|_| queue)
    }

    /// Returns when the kernel has stopped every device, and drops the drive before the last of them.
    pub(super) fn serve(mut self, mut drive: impl Drive) -> Result<(), Error> {
        // Memory that this thread needs must not be reclaimed by writing to its own device.
        let _ = rustix::process::configure_io_flusher_behavior(true);
        let drive = &mut drive;
        let (mut clock, mut failure) = (RealClock::default(), None);
        loop {
            while let Some(tag) = self.next_request() {
                match failure {
                    None => self.start(drive, tag),
                    Some(_) => self.fail(tag, Errno::IO),
                }
            }
            if self.live_lanes == 0 {
                return failure.map_or(Ok(()), Err);
            }
            let mut sleep = LONGEST_SLEEP;
            if failure.is_none() {
                match self.turn(drive, clock.now()) {
                    Ok(time) => sleep = time,
                    Err(error) => {
                        log::error!("every request to the block device fails from now: {error}");
                        failure = Some(error);
                        self.fail_all();
                    }
                }
            }
            self.enter(sleep).map_err(|cause| Error::Linux("serve ublk".into(), cause))?;
        }
    }

    fn next_request(&mut self) -> Option<Tag> {
        loop {
            let entry = self.ring.completion().next()?;
            match (entry.user_data(), entry.result()) {
                (WAKE, _) => self.is_watching = false,
                (tag, ..0) => self.end(tag as Tag),
                (tag, _) => return Some(tag as Tag),
            }
        }
    }

    /// A tag's lane, and its number there.
    fn lane(&mut self, tag: Tag) -> (&mut Lane, Tag) {
        let lane = self.lanes[usize::from(tag / self.info.depth)].as_mut();
        (lane.expect("it has a live tag"), tag % self.info.depth)
    }

    fn end(&mut self, tag: Tag) {
        let (lane, _) = self.lane(tag);
        lane.live -= 1;
        if lane.live == 0 {
            self.live_lanes -= 1;
            if self.live_lanes > 0 {
                self.lanes[usize::from(tag / self.info.depth)] = None;
            }
        }
    }

    /// Sends and reaps. Returns how long to sleep, unless the ring has news before.
    fn turn(&mut self, drive: &mut impl Drive, now: Nanos) -> Result<Nanos, Error> {
        let next = drive.poll(now, now)?;
        let was_at_drive = self.at_drive;
        while let Some(done) = drive.reap(now)? {
            self.finish(drive, done);
        }
        let until_next = (next > now).then(|| (next - now).min(LONGEST_SLEEP));
        if self.at_drive > 0 || self.always_watches {
            // Reaping may have given the drive more to send.
            if self.at_drive < was_at_drive {
                return Ok(Nanos::ZERO);
            }
            let Some(event) = drive.prepare_to_sleep()? else {
                return Ok(until_next.unwrap_or(Nanos::ZERO));
            };
            if !std::mem::replace(&mut self.is_watching, true) {
                let watch =
                    opcode::PollAdd::new(Fd(event.as_raw_fd()), PollFlags::IN.bits().into());
                self.push(&watch.build().user_data(WAKE));
            }
        }
        Ok(until_next.unwrap_or(LONGEST_SLEEP))
    }

    fn enter(&mut self, sleep: Nanos) -> io::Result<()> {
        let entered = if sleep > Nanos::ZERO {
            let time = Timespec::from(Duration::from_nanos(sleep.0));
            self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&time))
        } else if self.ring.submission().is_empty() {
            // Whoever has the next request may need this core.
            std::thread::yield_now();
            Ok(0)
        } else {
            self.ring.submit()
        };
        match entered.as_ref().err().and_then(Errno::from_io_error) {
            Some(Errno::TIME | Errno::INTR | Errno::AGAIN) => Ok(()),
            _ => entered.map(drop),
        }
    }

    fn buffer(&mut self, tag: Tag) -> &mut [u8] {
        &mut self.buffers[usize::from(tag) * self.info.buffer_bytes..][..self.info.buffer_bytes]
    }

    fn start(&mut self, drive: &mut impl Drive, tag: Tag) {
        let mut request = Request::default();
        let (lane, own_tag) = self.lane(tag);
        let place = u64::from(own_tag) * size_of::<Request>() as u64;
        lane.requests.read(place, request.as_mut_bytes()).expect("each tag has a place");
        // A flush has the greatest sector that there is.
        let sector = request.first_sector.wrapping_add(lane.device.first_sector);
        let (length, block) =
            (u64::from(request.sectors) * SECTOR, u64::from(self.info.block_size));
        let (slba, blocks) = (sector / (block / SECTOR), (length / block) as u32);
        let on_blocks = |opcode| Command::on_blocks(opcode, slba, blocks);
        let (mut command, bytes) = match request.operation {
            Request::READ => (on_blocks(IoOpcode::READ), length as usize),
            Request::WRITE => {
                drive.write_buffer(tag, &self.buffer(tag)[..length as usize]);
                (on_blocks(IoOpcode::WRITE), length as usize)
            }
            Request::FLUSH => (Command::io(IoOpcode::FLUSH), 0),
            Request::WRITE_ZEROES => {
                let (command, may_unmap) =
                    (on_blocks(IoOpcode::WRITE_ZEROES), request.flags & Request::NO_UNMAP == 0);
                let cdw12 = BlocksCdw12::from(command.cdw12).with_deac(may_unmap).into();
                (Command { cdw12, ..command }, 0)
            }
            Request::DISCARD => {
                drive.write_buffer(tag, DatasetRange { attributes: 0, blocks, slba }.as_bytes());
                let cdw11 = DatasetCdw11::new().with_ad(true).into();
                let command = Command { cdw11, ..Command::io(IoOpcode::DATASET_MANAGEMENT) };
                (command, size_of::<DatasetRange>())
            }
            _ => return self.fail(tag, Errno::OPNOTSUPP),
        };
        if request.flags & Request::FUA != 0 {
            command = command.with_fua();
        }
        self.in_flight[usize::from(tag)] = Some((request.operation, bytes));
        self.at_drive += 1;
        drive.submit(tag, command, bytes);
    }

    fn finish(&mut self, drive: &impl Drive, Completed { tag, status, .. }: Completed) {
        let (operation, bytes) = self.in_flight[usize::from(tag)].take().expect("it was submitted");
        self.at_drive -= 1;
        match status {
            Status::SUCCESS => {
                if operation == Request::READ {
                    drive.read_buffer(tag, &mut self.buffer(tag)[..bytes]);
                }
                self.answer(abi::COMMIT_AND_FETCH, tag, bytes as i32);
            }
            Status::INVALID_OPCODE => self.fail(tag, Errno::OPNOTSUPP),
            Status::CAPACITY_EXCEEDED => self.fail(tag, Errno::NOSPC),
            _ => self.fail(tag, Errno::IO),
        }
    }

    fn fail(&mut self, tag: Tag, cause: Errno) {
        self.answer(abi::COMMIT_AND_FETCH, tag, -cause.raw_os_error());
    }

    fn fail_all(&mut self) {
        for tag in 0..self.in_flight.len() as Tag {
            if self.in_flight[usize::from(tag)].take().is_some() {
                self.fail(tag, Errno::IO);
            }
        }
    }

    /// Gives a tag to the kernel, with the result of its last request.
    fn answer(&mut self, operation: u32, tag: Tag, result: i32) {
        let address = self.buffer(tag).as_mut_ptr() as u64;
        let (queue, (lane, own_tag)) = (self.number, self.lane(tag));
        let answer = zerocopy::transmute!(Answer { queue, tag: own_tag, result, address });
        let entry =
            opcode::UringCmd16::new(Fd(lane.device.file.as_raw_fd()), operation).cmd(answer);
        self.push(&entry.build().user_data(tag.into()));
    }

    fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: an entry names no memory but its tag's buffer, which is left alone until the
        // kernel returns the tag. The ring is dropped before the buffers.
        let pushed = unsafe { self.ring.submission().push(entry) };
        pushed.expect("the ring has an entry for each tag, and one for the drive");
    }
}
