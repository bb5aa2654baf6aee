//! The volume as its caller sees it.

use std::collections::VecDeque;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};

use flashrig_drive::{Clock, Nanos, Watch};
use rustc_hash::FxHashMap;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::label::{Label, MOST_DRIVES};
use crate::link::Link;
use crate::plain::Operation;
use crate::stream::{Packer, Request, Stream};
use crate::{BLOCK, Error, Flags, Member, Result};

/// Past this much data that is not yet durable, `submit` waits.
pub(crate) const MOST_RETAINED: usize = 64 << 20;
const LONGEST_SLEEP: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// Names something that a volume was asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(pub(crate) Awaited);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Awaited {
    Completed { stream: u16, group: u32 },
    Durable { stream: u16, group: u32 },
    Operation(u64),
}

/// What a volume has done since it was set up.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Counters {
    /// Commands of any kind that it has sent.
    pub commands: u64,
    /// How often it has begun to repair a drive by replay.
    pub repairs: u64,
}

/// Drives that are striped into one block device with ordered streams.
///
/// Nothing moves but in [`poll`](Self::poll) and in the calls that wait. To drop a volume without
/// [`close`](Self::close) is to crash its initiator.
pub struct Volume {
    pub(crate) clock: Box<dyn Clock + Send>,
    pub(crate) label: Label,
    pub(crate) links: Vec<Link>,
    pub(crate) streams: Vec<Stream>,
    pub(crate) packer: Packer,
    pub(crate) largest_group: usize,
    /// The stream of each unit that is yet to be dispatched, oldest first.
    pub(crate) staged: VecDeque<u16>,
    /// The streams that have units.
    pub(crate) active: Vec<u16>,
    pub(crate) operations: FxHashMap<u64, Operation>,
    pub(crate) last_operation: u64,
    /// When to poll again at the latest.
    pub(crate) next_poll: Nanos,
    /// Whether that is at once, as there may be something to send.
    pub(crate) is_stirred: bool,
    pub(crate) counters: Counters,
    pub(crate) failure: Option<Error>,
    watch: Option<Watch>,
}

impl Volume {
    /// One that can only pass commands to its drives so far.
    pub(crate) fn bare(drives: Vec<Member>, clock: impl Clock + Send + 'static) -> Result<Self> {
        if !(1..=MOST_DRIVES).contains(&drives.len()) {
            return Err(Error::Invalid(format!("a volume has 1 to {MOST_DRIVES} drives")));
        }
        Ok(Self {
            clock: Box::new(clock),
            label: Label::default(),
            links: drives.into_iter().map(Link::new).collect::<Result<_>>()?,
            streams: Vec::new(),
            packer: Packer::default(),
            largest_group: 0,
            staged: VecDeque::new(),
            active: Vec::new(),
            operations: FxHashMap::default(),
            last_operation: 0,
            next_poll: Nanos::ZERO,
            is_stirred: false,
            counters: Counters::default(),
            failure: None,
            watch: None,
        })
    }

    /// Its size in bytes.
    pub fn capacity(&self) -> u64 {
        self.label.capacity()
    }

    /// Streams count from 0 to one below this.
    pub fn streams(&self) -> u16 {
        self.label.streams
    }

    /// The most bytes in one group, which must fit the drives' logs.
    pub fn largest_group(&self) -> usize {
        self.largest_group
    }

    /// The time on its clock.
    pub fn now(&mut self) -> Nanos {
        self.clock.now()
    }

    /// What it has done.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// Switches the merging of consecutive requests, which is on at first.
    pub fn set_merging(&mut self, merges: bool) {
        self.packer.merges = merges;
    }

    /// Adds a write to a stream's open group, and copies its data. The group leaves at the first
    /// poll after its end. Until then, groups that go on where it ends are merged with it, and are
    /// recovered whole or not at all.
    ///
    /// The ticket is done when the group and all before it have completed, or with
    /// [`Flags::flush`] when they are durable. This waits only while 64 MiB are not yet durable.
    pub fn submit(
        &mut self,
        stream: u16,
        offset: u64,
        data: &[u8],
        flags: Flags,
    ) -> Result<Ticket> {
        self.range(offset, data.len() as u64)?;
        let (open_bytes, ended) = self.stream(stream).map(|it| (it.open_bytes, it.ended))?;
        if open_bytes + data.len() > self.largest_group {
            let most = self.largest_group;
            return Err(Error::Invalid(format!("a group of this volume has {most} bytes at most")));
        }
        let group = ended.checked_add(1).ok_or_else(|| {
            Error::Invalid(format!("stream {stream} is out of numbers; set the volume up again"))
        })?;
        self.run_until(|volume| volume.packer.retained <= MOST_RETAINED)?;

        let (state, in_place) = (&mut self.streams[usize::from(stream)], flags.in_place);
        if flags.end || flags.flush {
            if state.is_idle() {
                self.active.push(stream);
            }
            let last = Request { offset, data, in_place };
            if state.end_group((&mut self.packer, &self.label), last, flags.flush) {
                self.staged.push_back(stream);
            }
            self.is_stirred = true;
        } else {
            state.open.push(Request { offset, data: data.to_vec(), in_place });
            state.open_bytes += data.len();
        }
        Ok(Ticket(match flags.flush {
            true => Awaited::Durable { stream, group },
            false => Awaited::Completed { stream, group },
        }))
    }

    /// Makes all groups of a stream durable that have ended.
    pub fn sync(&mut self, stream: u16) -> Result<Ticket> {
        let group = self.stream(stream)?.ended;
        self.streams[usize::from(stream)].want_durable(group, &mut self.links);
        self.is_stirred = true;
        Ok(Ticket(Awaited::Durable { stream, group }))
    }

    /// Whether [`wait`](Self::wait) has no need to, as of the last poll. Only that tells whether a
    /// read or a plain write has failed.
    pub fn is_done(&self, ticket: Ticket) -> bool {
        let of = |stream: u16| self.streams.get(usize::from(stream));
        match ticket.0 {
            Awaited::Completed { stream, group } => {
                of(stream).is_some_and(|s| s.completed >= group)
            }
            Awaited::Durable { stream, group } => of(stream).is_some_and(|s| s.durable >= group),
            Awaited::Operation(id) => self.operations.get(&id).is_none_or(Operation::is_done),
        }
    }

    /// Runs the volume until the ticket is done.
    pub fn wait(&mut self, ticket: Ticket) -> Result<()> {
        if let Awaited::Completed { stream, group } | Awaited::Durable { stream, group } = ticket.0
            && group > self.stream(stream)?.ended
        {
            return Err(Error::Invalid("a group must end before it is waited for".into()));
        }
        self.run_until(|volume| volume.is_done(ticket))?;
        self.outcome(ticket)
    }

    /// After a poll: rests until it is time for the next, or `also` is readable. In real time that
    /// is 100 ms at most.
    pub fn idle(&mut self, also: Option<BorrowedFd<'_>>) -> Result<()> {
        let (next, is_busy) = (self.next_poll, self.next_poll < Nanos::NEVER);
        if self.is_stirred || !is_busy && also.is_none() {
            return Ok(());
        }
        let Some(watch) = self.prepare_to_sleep()? else {
            self.clock.wait_until(next);
            return Ok(());
        };
        let readable = |file| PollFd::from_borrowed_fd(file, PollFlags::IN);
        let _ = poll(&mut [readable(watch), readable(also.unwrap_or(watch))], Some(&LONGEST_SLEEP));
        Ok(())
    }

    /// Makes every ended group and every plain write durable, and empties the logs.
    pub fn close(mut self) -> Result<()> {
        for stream in 0..self.streams() {
            self.sync(stream)?;
        }
        self.run_until(|it| {
            it.active.is_empty() && it.operations.values().all(Operation::is_done)
        })?;
        let flush = self.flush()?;
        self.wait(flush)?;
        (0..self.links.len()).for_each(|drive| self.settle(drive));
        self.run_until(|it| it.links.iter().all(|link| link.queue.is_empty() && !link.is_busy()))
    }

    /// A descriptor that turns readable when a drive has news; none if one has to be polled.
    pub(crate) fn prepare_to_sleep(&mut self) -> Result<Option<BorrowedFd<'_>>> {
        let is_paused = |link: &Link| !link.is_busy() && !link.queue.is_empty();
        if self.is_stirred || self.links.iter().any(is_paused) {
            return Ok(None);
        }
        let watch = match &mut self.watch {
            Some(watch) => watch,
            none => none.insert(Watch::new()?),
        };
        for link in self.links.iter_mut().filter(|link| link.is_busy()) {
            let Some(descriptor) = link.drive.prepare_to_sleep()? else { return Ok(None) };
            if !std::mem::replace(&mut link.is_watched, true) {
                watch.add(descriptor)?;
            }
        }
        Ok(Some(Watch::as_fd(watch)))
    }

    pub(crate) fn run_until(&mut self, is_reached: impl Fn(&Self) -> bool) -> Result<()> {
        while !is_reached(self) {
            self.check_alive()?;
            if !self.is_stirred && self.next_poll == Nanos::NEVER {
                return Err(Error::Invalid("nothing that is under way can end this wait".into()));
            }
            self.idle(None)?;
            self.poll()?;
        }
        Ok(())
    }

    fn stream(&self, stream: u16) -> Result<&Stream> {
        self.streams.get(usize::from(stream)).ok_or_else(|| {
            Error::Invalid(format!(
                "there is no stream {stream}; the volume has {}",
                self.streams()
            ))
        })
    }

    /// Checks a caller's range, and that the volume still works.
    pub(crate) fn range(&self, offset: u64, bytes: u64) -> Result<Range<u64>> {
        self.check_alive()?;
        let is_aligned = bytes > 0 && (offset | bytes).is_multiple_of(BLOCK as u64);
        match offset.checked_add(bytes).filter(|&end| is_aligned && end <= self.capacity()) {
            Some(end) => Ok(offset..end),
            None => Err(Error::Invalid(format!(
                "{bytes} bytes at {offset} are not whole blocks of 4 KiB within the volume's {}",
                self.capacity()
            ))),
        }
    }

    pub(crate) fn check_alive(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}
