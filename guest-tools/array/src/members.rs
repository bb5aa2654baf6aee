//! The drives under an array. One that is lost fails what it had in hand, and is gone.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};

use flashrig_drive::{Clock, Completed, Drive, Nanos, Tag, Watch};
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::logs::{CountersLog, LogPage};
use flashrig_nvme::{Command, Status};
use zerocopy::IntoBytes;

use crate::layout::Set;
use crate::parity::Page;
use crate::{Error, PAGE};

/// For a command that ends without Do Not Retry, as it does when its controller is reset.
const RETRIES: u8 = 5;
const DO_NOT_RETRY: u16 = 0x4000;

pub(crate) struct Member<D> {
    pub(crate) name: String,
    pub(crate) drive: D,
    /// By tag: the command, its bytes and the retries that are left.
    in_flight: Vec<Option<(Command, usize, u8)>>,
    /// When to poll it next.
    due: Nanos,
    is_watched: bool,
}

impl<D: Drive> Member<D> {
    pub(crate) fn new(name: String, drive: D) -> Result<Self, Error> {
        let info = drive.info();
        if info.buffer_bytes < PAGE || info.block_size as usize > PAGE || info.depth < 2 {
            let needs = "blocks of 4 KiB at most, buffers of 4 KiB and a depth of 2";
            return Err(Error::Refused(format!("{name} must have {needs}")));
        }
        let in_flight = vec![None; info.depth.into()];
        Ok(Self { name, drive, in_flight, due: Nanos::ZERO, is_watched: false })
    }

    /// A command on `pages` from the byte `offset`.
    pub(crate) fn command(&self, opcode: IoOpcode, offset: u64, pages: u32) -> Command {
        let shift = self.drive.info().block_size.ilog2();
        Command::on_blocks(opcode, offset >> shift, pages * (PAGE as u32 >> shift))
    }

    pub(crate) fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        self.in_flight[usize::from(tag)] = Some((command, bytes, RETRIES));
        self.drive.submit(tag, command, bytes);
        self.due = Nanos::ZERO;
    }

    fn poll(
        &mut self,
        now: Nanos,
        mut ended: impl FnMut(Completed),
    ) -> Result<(), flashrig_drive::Error> {
        self.due = self.drive.poll(now, now)?;
        while let Some(done) = self.drive.reap(now)? {
            let sent = &mut self.in_flight[usize::from(done.tag)];
            let (command, bytes, retries) = sent.take().expect("it was submitted");
            if done.status.is_success() || done.status.0 & DO_NOT_RETRY != 0 || retries == 0 {
                ended(done);
            } else {
                *sent = Some((command, bytes, retries - 1));
                self.drive.submit(done.tag, command, bytes);
                self.due = self.drive.poll(now, now)?.min(now);
            }
        }
        Ok(())
    }

    /// Dword 0, or none if the drive refuses the command or is lost.
    pub(crate) fn admin(&mut self, now: Nanos, command: Command, data: &mut [u8]) -> Option<u32> {
        self.due = Nanos::ZERO;
        Some(self.drive.admin(now, command, data).ok()?.ok()? as u32)
    }

    /// None unless it is one of flashrig's drives.
    pub(crate) fn log(&mut self, now: Nanos) -> Option<CountersLog> {
        let mut log = CountersLog::default();
        self.admin(
            now,
            Command::get_log(LogPage::COUNTERS, size_of_val(&log)),
            log.as_mut_bytes(),
        )?;
        (log.magic == CountersLog::MAGIC).then_some(log)
    }

    /// Reads these pages of an idle drive, and passes them on in any order.
    pub(crate) fn read(
        &mut self,
        pages: &[u64],
        clock: &mut impl Clock,
        mut take: impl FnMut(&Page),
    ) -> Result<(), Error> {
        let (mut page, mut ended) = (Page::ZERO, Vec::new());
        let failed = |name: &str, cause| Error::Failed(format!("cannot read {name}: {cause}"));
        for batch in pages.chunks(self.in_flight.len()) {
            for (tag, number) in (0..).zip(batch) {
                self.submit(tag, self.command(IoOpcode::READ, number * PAGE as u64, 1), PAGE);
            }
            while ended.len() < batch.len() {
                clock.wait_until(self.due);
                let polled = self.poll(clock.now(), |done| ended.push(done));
                polled.map_err(|cause| failed(&self.name, cause.to_string()))?;
            }
            for Completed { tag, status, .. } in ended.drain(..) {
                if !status.is_success() {
                    return Err(failed(&self.name, format!("{status:?}")));
                }
                self.drive.read_buffer(tag, &mut page.0);
                take(&page);
            }
        }
        Ok(())
    }
}

pub(crate) struct Members<D> {
    places: Vec<Option<Member<D>>>,
    pub(crate) present: Set,
    /// Commands that have ended, each with its member's place.
    pub(crate) ended: VecDeque<(usize, Completed)>,
    watch: Option<Watch>,
}

impl<D: Drive> Members<D> {
    pub(crate) fn new(places: Vec<Option<Member<D>>>) -> Self {
        let present = places.iter().rev().fold(0, |set, it| set << 1 | Set::from(it.is_some()));
        Self { places, present, ended: VecDeque::new(), watch: None }
    }

    pub(crate) fn names(&self) -> Vec<Option<String>> {
        self.places.iter().map(|it| it.as_ref().map(|member| member.name.clone())).collect()
    }

    pub(crate) fn get(&mut self, index: usize) -> Option<&mut Member<D>> {
        self.places.get_mut(index)?.as_mut()
    }

    pub(crate) fn drive(&mut self, index: usize) -> Option<&mut D> {
        let member = self.get(index)?;
        member.due = Nanos::ZERO;
        Some(&mut member.drive)
    }

    pub(crate) fn insert(&mut self, index: usize, member: Member<D>) {
        self.places[index] = Some(member);
        self.present |= 1 << index;
    }

    pub(crate) fn take(&mut self, index: usize) -> Option<Member<D>> {
        let member = self.places[index].take()?;
        self.present &= !(1 << index);
        let tags = (0..).zip(&member.in_flight).filter(|(_, sent)| sent.is_some());
        self.ended
            .extend(tags.map(|(tag, _)| (index, Completed::new(tag, Status::INTERNAL_ERROR, 0))));
        Some(member)
    }

    /// Polls those that are due, and adds to [`Self::ended`].
    pub(crate) fn poll(&mut self, now: Nanos) {
        for index in 0..self.places.len() {
            if let Some(member) = self.places[index].as_mut().filter(|it| it.due <= now)
                && let Err(cause) = member.poll(now, |done| self.ended.push_back((index, done)))
            {
                log::error!("{} leaves the array: {cause}", member.name);
                self.take(index);
            }
        }
    }

    pub(crate) fn next_deadline(&self) -> Nanos {
        self.places.iter().flatten().map(|member| member.due).fold(Nanos::NEVER, Nanos::min)
    }

    pub(crate) fn prepare_to_sleep(
        &mut self,
    ) -> Result<Option<BorrowedFd<'_>>, flashrig_drive::Error> {
        if self.watch.is_none() {
            self.watch = Some(Watch::new()?);
        }
        let watch = self.watch.as_ref().expect("it was just made");
        for member in self.places.iter_mut().flatten() {
            // The next poll meets an error too, and then that drive alone is lost.
            let Ok(Some(descriptor)) = member.drive.prepare_to_sleep() else { return Ok(None) };
            if !std::mem::replace(&mut member.is_watched, true) {
                watch.add(descriptor)?;
            }
        }
        Ok(Some(watch.as_fd()))
    }
}
