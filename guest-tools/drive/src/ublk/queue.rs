//! Passes a ublk queue's requests to a drive, under the same tags.
#![allow(unsafe_code, reason = "the kernel uses a tag's buffer while it has the tag")]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use flashrig_firmware::{Bus, SharedMemory};
use flashrig_nvme::io::{BlocksCdw12, DatasetCdw11, DatasetRange, IoOpcode};
use flashrig_nvme::{Command, MEMORY_PAGE, Status};
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode, squeue};
use memmap2::MmapMut;
use rustix::event::PollFlags;
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::abi::{self, Answer, Request, SECTOR};
use crate::{Clock, Completed, Drive, Error, Info, LONGEST_SLEEP, Nanos, RealClock, Tag};

/// In the place of a tag: the drive's descriptor is readable.
const WAKE: u64 = u64::MAX;

pub(super) struct Queue {
    ring: IoUring,
    file: File,
    requests: SharedMemory,
    /// The kernel copies to and from them only on this thread, and not once `file` is closed.
    buffers: MmapMut,
    info: Info,
    /// For each tag at the drive, its request's operation and the bytes that it moves.
    in_flight: Vec<Option<(u8, usize)>>,
    at_drive: u16,
    /// Tags that the kernel has not ended.
    live: u16,
    is_watching: bool,
}

impl Queue {
    /// Offers every tag to the kernel, which ties the queue to this thread.
    pub(super) fn new(file: File, info: Info) -> io::Result<Self> {
        let depth = usize::from(info.depth);
        let bytes = (depth * size_of::<Request>()).next_multiple_of(MEMORY_PAGE);
        let mut queue = Self {
            ring: IoUring::new(u32::from(info.depth) + 1)?,
            requests: SharedMemory::map(&file, 0, bytes as u64, false)?,
            buffers: MmapMut::map_anon(depth * info.buffer_bytes)?,
            file,
            info,
            in_flight: vec![None; depth],
            at_drive: 0,
            live: info.depth,
            is_watching: false,
        };
        (0..info.depth).for_each(|tag| queue.answer(abi::FETCH, tag, 0));
        queue.ring.submit().map(|_| queue)
    }

    /// Returns when the kernel has stopped the device.
    pub(super) fn serve(&mut self, drive: &mut impl Drive) -> Result<(), Error> {
        let (mut clock, mut failure) = (RealClock::default(), None);
        loop {
            while let Some(tag) = self.next_request() {
                match failure {
                    None => self.start(drive, tag),
                    Some(_) => self.fail(tag, Errno::IO),
                }
            }
            if self.live == 0 {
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
                (_, ..0) => self.live -= 1,
                (tag, _) => return Some(tag as Tag),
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
        if self.at_drive > 0 {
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
        let place = u64::from(tag) * size_of::<Request>() as u64;
        self.requests.read(place, request.as_mut_bytes()).expect("each tag has a place");
        let (length, block) =
            (u64::from(request.sectors) * SECTOR, u64::from(self.info.block_size));
        let (slba, blocks) = (request.first_sector / (block / SECTOR), (length / block) as u32);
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
        for tag in 0..self.info.depth {
            if self.in_flight[usize::from(tag)].take().is_some() {
                self.fail(tag, Errno::IO);
            }
        }
    }

    /// Gives a tag to the kernel, with the result of its last request.
    fn answer(&mut self, operation: u32, tag: Tag, result: i32) {
        let address = self.buffer(tag).as_mut_ptr() as u64;
        let answer = zerocopy::transmute!(Answer { queue: 0, tag, result, address });
        let entry = opcode::UringCmd16::new(Fd(self.file.as_raw_fd()), operation).cmd(answer);
        self.push(&entry.build().user_data(tag.into()));
    }

    fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: an entry names no memory but its tag's buffer, which is left alone until the
        // kernel returns the tag. The ring is dropped before the buffers.
        let pushed = unsafe { self.ring.submission().push(entry) };
        pushed.expect("the ring has an entry for each tag, and one for the drive");
    }
}
