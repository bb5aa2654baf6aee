//! Moves commands to and from the drives, keeps their logs from filling, and repairs them.

use flashrig_drive::{Completed, Nanos};
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::{Command, Status};

use crate::link::Work;
use crate::volume::{MOST_RETAINED, Volume};
use crate::{Error, Result};

/// For a drive to complete anything. Linux takes 30 s to notice that one has lost power.
const PATIENCE: Nanos = Nanos::micros(90_000_000);
/// The pause before each attempt doubles, and they add up to 16 s.
const MOST_REPAIRS: u32 = 15;
const FIRST_PAUSE: Nanos = Nanos::micros(1000);

impl Volume {
    /// Sends what is ready and takes what has completed, without waiting.
    pub fn poll(&mut self) -> Result<()> {
        self.check_alive()?;
        self.pump().inspect_err(|error| self.failure = Some(Error::Failed(error.to_string())))?;
        Ok(())
    }

    fn pump(&mut self) -> Result<()> {
        (self.next_poll, self.is_stirred) = (Nanos::NEVER, false);
        while let Some(&stream) = self.staged.front()
            && self.streams[usize::from(stream)].dispatch(&mut self.links)
        {
            self.staged.pop_front();
        }
        let now = self.clock.now();
        for drive in 0..self.links.len() {
            self.make_room(drive);
            self.exchange(drive, now)
                .map_err(|cause| Error::Failed(format!("drive {drive}: {cause}")))?;
        }
        if self.is_stirred {
            self.active.retain(|&stream| {
                let stream = &mut self.streams[usize::from(stream)];
                stream.advance(&self.links, &mut self.packer);
                !stream.is_idle()
            });
        }
        Ok(())
    }

    /// Only what is durable can leave memory and the logs, so a full one takes a flush.
    fn make_room(&mut self, drive: usize) {
        let is_short = self.packer.retained > MOST_RETAINED / 4
            || self.links.iter().any(|link| link.is_crowded());
        let link = &mut self.links[drive];
        if is_short && link.flushes.done == link.flushes.sent {
            link.want_flush(link.flushes.for_ordered);
        }
        if link.is_crowded() && link.settling == 0 {
            self.settle(drive);
        }
    }

    /// Tells a drive how far each stream is durable.
    pub(crate) fn settle(&mut self, drive: usize) {
        let link = &mut self.links[drive];
        for (stream, state) in (0..).zip(&mut self.streams) {
            let entries = std::mem::take(&mut state.shares[drive].unsettled);
            if entries > 0 {
                link.queue.push_back(Work::Settle { stream, group: state.durable, entries });
                link.settling += 1;
                self.is_stirred = true;
            }
        }
    }

    fn exchange(&mut self, drive: usize, now: Nanos) -> Result<()> {
        if !self.links[drive].is_busy() {
            self.links[drive].heard_at = now;
        }
        while let Some(work) = self.links[drive].next(now) {
            self.send(drive, work);
        }
        let next = self.links[drive].drive.poll(now, now)?;
        while let Some(completed) = self.links[drive].drive.reap(now)? {
            (self.links[drive].heard_at, self.is_stirred) = (now, true);
            self.receive(drive, completed, now)?;
        }
        let link = &self.links[drive];
        if link.is_busy() {
            if now >= link.heard_at + PATIENCE {
                return Err(Error::Failed("it has not answered for 90 s".into()));
            }
            self.next_poll = self.next_poll.min(next).min(link.heard_at + PATIENCE);
        }
        if link.resume_at > now {
            self.next_poll = self.next_poll.min(link.resume_at);
        }
        Ok(())
    }

    fn send(&mut self, drive: usize, work: Work) {
        let link = &mut self.links[drive];
        let (command, data) = match &work {
            Work::Piece(id) => self.streams[usize::from(id.stream)].outgoing(*id, link),
            Work::Plain(part) => (part.command, &part.data[..]),
            Work::Flush => (Command::io(IoOpcode::FLUSH), &[][..]),
            Work::Reopen => {
                (Command { cdw10: link.owner, ..Command::io(IoOpcode::ORDER_OPEN) }, &[][..])
            }
            &Work::Settle { stream, group, .. } => {
                (Command::on_stream(IoOpcode::ORDER_SETTLE, stream, group), &[][..])
            }
            &Work::RollBack { stream, group } => {
                let command = Command::on_stream(IoOpcode::ORDER_ROLL_BACK, stream, group);
                (Command { cdw11: 1, ..command }, &[][..])
            }
            Work::Fence | Work::Repaired | Work::Void => unreachable!("these are no commands"),
        };
        let returned = if let Work::Plain(part) = &work { part.returned } else { 0 };
        let tag = link.send(command, data, returned);
        link.flight[usize::from(tag)] = (work, link.flushes.sent);
        self.counters.commands += 1;
    }

    fn receive(&mut self, drive: usize, completed: Completed, now: Nanos) -> Result<()> {
        let Completed { tag, status, result, .. } = completed;
        let link = &mut self.links[drive];
        let (work, flushes) = link.land(tag);
        match work {
            Work::Plain(mut part) if !self.streams.is_empty() && part.needs_repair(status) => {
                part.tries += 1;
                link.queue.push_front(Work::Plain(part));
                return self.repair(drive, status, now);
            }
            Work::Plain(part) => {
                if part.command.opcode == IoOpcode::FLUSH.0 && status.is_success() {
                    link.flushes.done = link.flushes.done.max(flushes);
                }
                self.part_completed(drive, &part, completed);
            }
            Work::Void | Work::Fence | Work::Repaired => {}
            _ if !status.is_success() => return self.repair(drive, status, now),
            Work::Piece(id) => self.streams[usize::from(id.stream)].complete(id, link),
            Work::Flush => link.flushes.done = link.flushes.done.max(flushes),
            Work::Settle { entries, .. } => {
                (link.logged, link.settling) = (link.logged - entries, link.settling - 1);
            }
            Work::Reopen => link.opened(result),
            Work::RollBack { .. } => {}
        }
        Ok(())
    }

    /// Target recovery. Whatever the drive may have lost, it takes a new lease, rolls each stream
    /// back to what is durable on all drives, and gets the rest again. The other drives go on.
    fn repair(&mut self, drive: usize, cause: Status, now: Nanos) -> Result<()> {
        let link = &mut self.links[drive];
        let why_not = match cause {
            Status::TAKEN_OVER => Some("the volume has been opened by another".into()),
            Status::NO_LOG => Some("it has come back without its log".into()),
            _ if link.repairs == MOST_REPAIRS => Some(format!("it keeps failing, with {cause:?}")),
            _ if link.flushes.for_plain > link.flushes.done => {
                Some(format!("after {cause:?}, plain writes that were not flushed may be lost"))
            }
            _ => None,
        };
        why_not.map_or(Ok(()), |why| Err(Error::Failed(why)))?;
        log::debug!("repairing drive {drive} after {cause:?}");
        self.counters.repairs += 1;
        link.resume_at = now + FIRST_PAUSE * ((1 << link.repairs) / 2);
        link.repairs += 1;

        let in_flight = link.flight.iter_mut().map(|(work, _)| std::mem::replace(work, Work::Void));
        let plain = in_flight.chain(link.queue.drain(..)).filter(|it| matches!(it, Work::Plain(_)));
        let plain: Vec<_> = plain.collect();
        link.queue.extend([Work::Reopen, Work::Fence]);
        let mut again = Vec::new();
        for (stream, state) in (0..).zip(&mut self.streams) {
            link.queue.push_back(Work::RollBack { stream, group: state.durable });
            again.extend(state.rewind(drive));
        }
        (link.logged, link.settling) = (again.len() as u32, 0);
        link.flushes.done = link.flushes.sent;
        link.queue.push_back(Work::Fence);
        link.queue.extend(again.into_iter().map(Work::Piece));
        // Reads must not see the drive before it has all that they may expect.
        link.queue.push_back(Work::Repaired);
        link.queue.extend(plain);
        Ok(())
    }
}
