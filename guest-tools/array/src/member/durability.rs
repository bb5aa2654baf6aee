//! Keeps a member's writes from being lost with its cache. One that has a journal is asked about
//! power cuts after each flush, which then replays what may be gone. Any other gets FUA.

use flashrig_drive::{Completed, Drive, Nanos, Tag};
use flashrig_nvme::Command;
use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::identify::{Cns, IdentifyController, VolatileWriteCache};
use flashrig_nvme::io::{BlocksCdw12, IoOpcode};
use flashrig_nvme::logs::{LogCdw10, LogPage, SmartLog};
use zerocopy::IntoBytes;

use super::{Member, Sent};
use crate::journal::{Change, Journal};
use crate::layout::offset;
use crate::superblock::Superblock;
use crate::{Counters, PAGE};

/// What a command's success means for the journal.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Other,
    /// It writes this row.
    Write(u64),
    /// It is the flush with this number.
    Flush(u64),
    /// It writes this row again, on the tag of a flush that has not ended for the array.
    Replay(u64),
}

impl<D: Drive> Member<D> {
    /// Finds out whether it can have a journal, and writes nothing.
    pub(crate) fn open_journal(&mut self, force: bool, now: Nanos) {
        let opened = match self.drive.pmr() {
            Ok(Some(pmr)) => {
                // A cache is used only if its loss would show.
                let is_volatile = self.has_volatile_cache(now);
                self.power_cycles = is_volatile.then(|| self.read_power_cycles(now)).flatten();
                Journal::open(pmr, force, self.power_cycles.is_some())
            }
            Ok(None) => Err("it has no PMR that this host can reach".into()),
            Err(cause) => Err(cause.to_string()),
        };
        match opened {
            Ok(journal) => self.journal = Some(journal),
            Err(cause) => (self.no_journal, self.power_cycles) = (cause, None),
        }
    }

    /// Gives it an empty journal, or warns that it has none.
    pub(crate) fn start_journal(&mut self, array: &Superblock, index: usize) {
        match &mut self.journal {
            Some(journal) => journal.format(array, index),
            None => log::warn!(
                "{} has no journal: {}. Each write to it waits for its media, and after an unclean \
                 stop the array cannot lose a drive until it has resynced",
                self.name,
                self.no_journal
            ),
        }
    }

    fn has_volatile_cache(&mut self, now: Nanos) -> bool {
        let mut identity = IdentifyController::default();
        let (opcode, cdw10) = (AdminOpcode::IDENTIFY.0, Cns::CONTROLLER.0.into());
        let identify = Command { opcode, cdw10, ..Command::default() };
        self.admin(now, identify, identity.as_mut_bytes()).is_some()
            && VolatileWriteCache::from(identity.vwc).present()
    }

    fn read_power_cycles(&mut self, now: Nanos) -> Option<u128> {
        let mut log = SmartLog::default();
        let command = Command::get_log(LogPage::SMART, size_of_val(&log));
        // The drive's events are left for whoever watches them.
        let cdw10 = LogCdw10::from(command.cdw10).with_rae(true).into();
        self.admin(now, Command { cdw10, ..command }, log.as_mut_bytes())?;
        Some(log.power_cycles)
    }

    /// Asks whether it has lost power since it was last asked. No answer counts as a yes.
    pub(crate) fn check_power(&mut self, now: Nanos, counters: &mut Counters) {
        let Some(before) = self.power_cycles else { return };
        match self.read_power_cycles(now) {
            Some(count) if count == before => return,
            Some(count) => {
                log::warn!(
                    "{} has lost power; its journal restores its unflushed writes",
                    self.name
                );
                self.power_cycles = Some(count);
                counters.power_cuts += 1;
            }
            None => {}
        }
        self.journal.as_mut().expect("its cache is in use").power_was_cut();
    }

    /// Sends a change that is in its journal, if it has one.
    pub(crate) fn write(&mut self, tag: Tag, row: u64, change: Change, fua: bool) {
        let zeroed_rows = Self::stage(&mut self.drive, tag, change);
        let is_write_back = self.journal.as_ref().is_some_and(Journal::is_write_back);
        // Reads do not look for zeroed rows in the journal, so those never stay in a cache.
        let fua = fua || !is_write_back || zeroed_rows.is_some();
        self.send_staged(tag, row, zeroed_rows, fua, Purpose::Write(row));
    }

    /// Puts a page in the tag's buffer, or returns the number of rows to zero.
    fn stage(drive: &mut D, tag: Tag, change: Change) -> Option<u32> {
        match change {
            Change::Page(page) => drive.write_buffer(tag, &page.0),
            Change::Zeroes(rows) => return Some(rows),
        }
        None
    }

    fn send_staged(
        &mut self,
        tag: Tag,
        row: u64,
        zeroed: Option<u32>,
        fua: bool,
        purpose: Purpose,
    ) {
        let (command, bytes) = match zeroed {
            Some(rows) => (self.command(IoOpcode::WRITE_ZEROES, offset(row), rows), 0),
            None => (self.command(IoOpcode::WRITE, offset(row), 1), PAGE),
        };
        self.send(tag, if fua { command.with_fua() } else { command }, bytes, purpose);
    }

    /// Ends when all that has been written is durable, even if the cache has lost some of it.
    pub(crate) fn flush(&mut self, tag: Tag) {
        let number = self.journal.as_mut().map_or(0, Journal::flush_sent);
        self.send(tag, Command::io(IoOpcode::FLUSH), 0, Purpose::Flush(number));
    }

    /// Tells the journal of a command's success, and passes on what has ended by that.
    pub(super) fn succeeded(
        &mut self,
        done: Completed,
        sent: Sent,
        now: Nanos,
        counters: &mut Counters,
        mut ended: impl FnMut(Completed),
    ) {
        if matches!(sent.purpose, Purpose::Flush(_))
            && self.journal.as_ref().is_some_and(Journal::has_cached)
        {
            // A drive that has lost its cache has nothing to flush, and reports success.
            self.check_power(now, counters);
        }
        let Some(journal) = &mut self.journal else { return ended(done) };
        match sent.purpose {
            Purpose::Other => return ended(done),
            Purpose::Write(row) => {
                journal.written(row, BlocksCdw12::from(sent.command.cdw12).fua());
                return ended(done);
            }
            Purpose::Flush(number) => journal.flushed(number),
            Purpose::Replay(row) => journal.written(row, true),
        }
        if let Some((row, change)) = journal.start_replay() {
            let zeroed_rows = Self::stage(&mut self.drive, done.tag, change);
            counters.member_writes += u64::from(zeroed_rows.is_none());
            counters.replayed_writes += 1;
            return self.send_staged(done.tag, row, zeroed_rows, true, Purpose::Replay(row));
        }
        self.waiting_flushes.push(done);
        if !journal.is_recovering() {
            self.waiting_flushes.drain(..).for_each(ended);
        }
    }
}
