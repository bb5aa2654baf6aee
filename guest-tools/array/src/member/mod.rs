//! One drive of an array: its commands, and their retries.

mod durability;

use flashrig_drive::{Clock, Completed, Drive, Nanos, Tag};
use flashrig_nvme::Command;
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::logs::{CountersLog, LogPage};
use zerocopy::IntoBytes;

use self::durability::Purpose;
use crate::journal::Journal;
use crate::parity::Page;
use crate::{Counters, Error, PAGE};

/// For a command that ends without Do Not Retry, as it does when its controller is reset.
const RETRIES: u8 = 5;
const DO_NOT_RETRY: u16 = 0x4000;

#[derive(Clone, Copy)]
struct Sent {
    command: Command,
    bytes: usize,
    retries_left: u8,
    purpose: Purpose,
}

pub(crate) struct Member<D> {
    pub(crate) name: String,
    pub(crate) drive: D,
    pub(crate) journal: Option<Journal>,
    /// Why it has no journal, if it has none.
    pub(crate) no_journal: String,
    /// SMART's count when it was last asked, if writes may stay in its cache.
    power_cycles: Option<u128>,
    /// By tag.
    in_flight: Vec<Option<Sent>>,
    /// Flushes that end when the replays on other tags have.
    waiting_flushes: Vec<Completed>,
    /// When to poll it next.
    pub(crate) due: Nanos,
    pub(crate) is_watched: bool,
}

impl<D: Drive> Member<D> {
    pub(crate) fn new(name: String, drive: D) -> Result<Self, Error> {
        let info = drive.info();
        if info.buffer_bytes < PAGE || info.block_size as usize > PAGE || info.depth < 2 {
            let needs = "blocks of 4 KiB at most, buffers of 4 KiB and a depth of 2";
            return Err(Error::Refused(format!("{name} must have {needs}")));
        }
        Ok(Self {
            name,
            drive,
            journal: None,
            no_journal: String::new(),
            power_cycles: None,
            in_flight: vec![None; info.depth.into()],
            waiting_flushes: Vec::new(),
            due: Nanos::ZERO,
            is_watched: false,
        })
    }

    /// A command on `pages` from the byte `offset`.
    pub(crate) fn command(&self, opcode: IoOpcode, offset: u64, pages: u32) -> Command {
        let shift = self.drive.info().block_size.ilog2();
        Command::on_blocks(opcode, offset >> shift, pages * (PAGE as u32 >> shift))
    }

    /// Sends a command that the journal has no part in.
    pub(crate) fn submit(&mut self, tag: Tag, command: Command, bytes: usize) {
        self.send(tag, command, bytes, Purpose::Other);
    }

    fn send(&mut self, tag: Tag, command: Command, bytes: usize, purpose: Purpose) {
        self.in_flight[usize::from(tag)] =
            Some(Sent { command, bytes, retries_left: RETRIES, purpose });
        self.drive.submit(tag, command, bytes);
        self.due = Nanos::ZERO;
    }

    pub(crate) fn tags_in_use(&self) -> impl Iterator<Item = Tag> {
        let sent = (0..).zip(&self.in_flight).filter(|(_, sent)| sent.is_some()).map(|it| it.0);
        sent.chain(self.waiting_flushes.iter().map(|done| done.tag))
    }

    pub(crate) fn poll(
        &mut self,
        now: Nanos,
        counters: &mut Counters,
        mut ended: impl FnMut(Completed),
    ) -> Result<(), flashrig_drive::Error> {
        self.due = self.drive.poll(now, now)?;
        while let Some(done) = self.drive.reap(now)? {
            let place = usize::from(done.tag);
            let sent = self.in_flight[place].take().expect("it was submitted");
            if done.status.is_success() {
                self.succeeded(done, sent, now, counters, &mut ended);
            } else if done.status.0 & DO_NOT_RETRY != 0 || sent.retries_left == 0 {
                ended(done);
            } else {
                self.in_flight[place] = Some(Sent { retries_left: sent.retries_left - 1, ..sent });
                self.drive.submit(done.tag, sent.command, sent.bytes);
            }
            if self.in_flight[place].is_some() {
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
                let polled =
                    self.poll(clock.now(), &mut Counters::default(), |done| ended.push(done));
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
