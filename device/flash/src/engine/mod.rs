//! The timing model: requests pass through the firmware, the dies, their channels and the host
//! link, and wait wherever another is ahead of them.

mod calendar;
mod dies;
mod forecast;
mod gate;
mod hold;
mod inspect;
mod outlook;
mod pace;
mod power;
mod read;
mod read_ahead;
mod register;
mod resources;
mod steady;
mod suspend;
mod write;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use self::calendar::{Calendar, Event, Timer};
use self::dies::Die;
use self::forecast::Track;
use self::gate::Gate;
pub use self::gate::Permit;
use self::hold::Holds;
pub use self::inspect::{DieStatus, Location};
use self::pace::Pace;
pub use self::power::PowerCut;
use self::read_ahead::Streams;
use self::register::Register;
use self::resources::{Link, Serial};
use self::steady::Adaptation;
use crate::cache::{Cache, EntryId};
use crate::config::{Config, ConfigError};
use crate::folder::Folder;
use crate::ftl::Ftl;
use crate::memory::OutOfMemory;
use crate::stats::{ReadTime, Stats};
use crate::units::{DieId, LogicalPage, Nanos, PAGE};

/// One call of [`Flash::advance`] handles no more events than this.
const EVENT_BUDGET: u32 = 256;

/// The caller's name for a request in service.
pub type Tag = u16;

/// Work for the flash. Ranges are in bytes, not empty, and within the capacity.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    /// Passes the range's bytes to [`Host::deliver`].
    Read(Range<u64>),
    /// Likewise, but ends at once with [`Failure::Busy`] if garbage collection would delay it.
    ReadUnlessBusy(Range<u64>),
    /// Takes the range's bytes from [`Host::fetch`].
    Write {
        /// Where they go.
        range: Range<u64>,
        /// Whether they must be durable when the request completes.
        fua: bool,
    },
    /// Makes a range read as zeros, and frees the whole pages in it.
    Zero {
        /// What to clear.
        range: Range<u64>,
        /// Whether the parts of pages at its ends must be durable too when it completes. Whole
        /// pages always are.
        fua: bool,
    },
    /// Makes every completed write durable.
    Flush,
}

/// Why a request stopped. A write has written the pages before that point.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Failure {
    /// [`Host::fetch`] failed.
    Transfer,
    /// The page could not be stored; [`Flash::out_of_memory`] has the figures.
    OutOfMemory,
    /// Garbage collection would have delayed the read for about this long.
    Busy(Nanos),
}

/// The other end of the link. Offsets count from the start of the request.
pub trait Host {
    /// Fills `into` with data to write; false if that is not possible.
    fn fetch(&mut self, tag: Tag, offset: usize, into: &mut [u8]) -> bool;

    /// Takes data that was read.
    fn deliver(&mut self, tag: Tag, offset: usize, data: &[u8]);

    /// A request ended at the modelled time `at`. Its tag is free again.
    fn complete(&mut self, tag: Tag, at: Nanos, outcome: Result<(), Failure>);
}

struct Slot {
    request: Request,
    /// The next byte to work on.
    cursor: u64,
    /// What the request still waits for.
    pending: u32,
    outcome: Result<(), Failure>,
    arrived_at: Nanos,
    read_time: ReadTime,
}

/// A flash array with its FTL.
pub struct Flash {
    config: Config,
    pace: Pace,
    gc_takes_time: bool,
    pub(crate) ftl: Ftl,
    cache: Cache,
    /// While the cache is switched off: the first entry that came after that.
    cache_off_from: Option<EntryId>,
    out_of_memory: Option<OutOfMemory>,
    pub(crate) stats_at_reset: Stats,
    slots: Vec<Slot>,
    /// The time of the last event.
    now: Nanos,

    processor: Serial,
    to_host: Link,
    from_host: Link,
    /// The pages that are crossing it, in order, each with the entry that waits for it.
    arriving: VecDeque<Option<EntryId>>,
    last_arrival: Nanos,
    channels: Vec<Serial>,
    dies: Vec<Die>,
    calendar: Calendar,
    gate: Gate,
    holds: Holds,
    streams: Streams,
    adaptation: Adaptation,
    /// The two requests that were last told of, and whether the last to start was a read.
    anticipated: [LogicalPage; 2],
    is_reading: bool,
    /// Room for a forecast, so that it need not allocate.
    tracks: Vec<Track>,

    /// Writes that wait for room in the cache.
    admitting: VecDeque<Tag>,
    /// Flushes, each with the first entry that it does not wait for.
    flushing: VecDeque<(EntryId, Tag)>,
    /// Dies that could take a program when they were listed, longest waiting first.
    hungry: VecDeque<DieId>,
}

impl Flash {
    /// An empty drive at time zero.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        let mut flash = Self::with_folder(config, None)?;
        if config.keep_data && config.memory_reserve > 0 {
            let bytes = config.memory_reserve.min(config.capacity + config.cache.size);
            flash.ftl.store.reserve(bytes / PAGE as u64, &mut flash.ftl.budget)?;
        }
        Ok(flash)
    }

    fn with_folder(config: &Config, folder: Option<Arc<Folder>>) -> Result<Self, ConfigError> {
        let (layout, channels) = (config.layout()?, config.geometry.channels as usize);
        let mut flash = Self {
            pace: Pace::new(&config.timing, &layout),
            gc_takes_time: config.gc.delay && !config.needs_no_erase(),
            config: config.clone(),
            ftl: Ftl::new(config, layout, folder)?,
            cache: Cache::new(0, 0, false),
            cache_off_from: None,
            out_of_memory: None,
            stats_at_reset: Stats::default(),
            slots: Vec::new(),
            now: Nanos::ZERO,
            processor: Serial::default(),
            to_host: Link::new(None),
            from_host: Link::new(None),
            arriving: VecDeque::new(),
            last_arrival: Nanos::ZERO,
            channels: Vec::new(),
            dies: (0..layout.dies as usize).map(|die| Die::new(die % channels)).collect(),
            calendar: Calendar::new(),
            gate: Gate::OPEN,
            holds: Holds::default(),
            streams: Streams::NONE,
            adaptation: Adaptation::Done,
            anticipated: [LogicalPage(0); 2],
            is_reading: false,
            tracks: Vec::with_capacity(config.geometry.dies as usize),
            admitting: VecDeque::new(),
            flushing: VecDeque::new(),
            hungry: VecDeque::new(),
        };
        flash.forget_work();
        Ok(flash)
    }

    /// Empties the cache and every queue.
    fn forget_work(&mut self) {
        let (config, layout) = (&self.config, &self.ftl.layout);
        let (slots, channels) = (config.cache_slots(layout), config.geometry.channels as usize);
        let idle = || Slot {
            request: Request::Flush,
            cursor: 0,
            pending: 0,
            outcome: Ok(()),
            arrived_at: Nanos::ZERO,
            read_time: ReadTime::default(),
        };
        self.cache =
            Cache::new(slots, (slots as f64 * config.cache.retain) as usize, config.cache.merge);
        (self.holds, self.streams) = (Holds::default(), Streams::NONE);
        self.cache_off_from = self.cache_off_from.map(|_| self.cache.next_id());
        self.slots = std::iter::repeat_with(idle).take(config.tags.into()).collect();
        (self.processor, self.calendar, self.gate) =
            (Serial::default(), Calendar::new(), Gate::OPEN);
        self.to_host = Link::new(config.timing.link_bandwidth);
        self.from_host = Link::new(config.timing.link_bandwidth);
        self.channels = vec![Serial::default(); channels];
        self.dies.iter_mut().for_each(|die| *die = die.restarted(self.now));
        self.hungry = (0..self.dies.len()).collect();
        (self.arriving, self.last_arrival, self.admitting, self.flushing) = Default::default();
    }

    /// Takes over another configuration's timing and whether GC is preemptive and takes time. What
    /// is under way keeps its time.
    pub fn retime(&mut self, from: &Config) -> Result<(), ConfigError> {
        let mut config = self.config.clone();
        (config.timing, config.gc.preemptive) = (from.timing.clone(), from.gc.preemptive);
        config.gc.delay = from.gc.delay;
        self.pace = Pace::new(&config.timing, &config.layout()?);
        self.gc_takes_time = config.gc.delay && !config.needs_no_erase();
        self.to_host.set_bandwidth(config.timing.link_bandwidth);
        self.from_host.set_bandwidth(config.timing.link_bandwidth);
        self.config = config;
        // The next read is to show the new timing, even if it is of the same page as the last.
        self.dies.iter_mut().for_each(|die| die.register = Register::EMPTY);
        if !self.gc_takes_time {
            self.assume_light_load();
        }
        self.await_windows_anew();
        Ok(())
    }

    /// Starts a request that arrives at `now`.
    ///
    /// # Panics
    /// If the tag is in use, or the range is empty or reaches past the capacity.
    #[inline(always)]
    pub fn submit(&mut self, now: Nanos, tag: Tag, request: Request) {
        let now = self.accept(now, tag, request);
        self.take_firmware_turn(now, tag);
    }

    /// Like [`Self::submit`], for a request that arrives only at `at`, which is in the future.
    /// Requests that arrive before then do not wait for it.
    pub fn submit_later(&mut self, at: Nanos, tag: Tag, request: Request) {
        let at = self.accept(at, tag, request);
        self.calendar.add(Event::Timer, at, Timer::Request(tag).subject());
    }

    /// Gives the request its slot, and returns the time of its arrival.
    #[inline(always)]
    fn accept(&mut self, now: Nanos, tag: Tag, request: Request) -> Nanos {
        let cursor = match &request {
            Request::Read(range)
            | Request::ReadUnlessBusy(range)
            | Request::Write { range, .. }
            | Request::Zero { range, .. } => {
                assert!(range.start < range.end && range.end <= self.config.capacity);
                range.start
            }
            Request::Flush => 0,
        };
        let slot = &mut self.slots[usize::from(tag)];
        assert_eq!(slot.pending, 0, "tag {tag} is in use");
        let now = now.max(self.now);
        self.is_reading = matches!(request, Request::Read(_));
        (slot.request, slot.cursor, slot.arrived_at) = (request, cursor, now);
        (slot.pending, slot.outcome) = (1, Ok(()));
        now
    }

    /// Makes a coming request at `offset` cheaper for the host's CPU.
    #[inline]
    pub fn prefetch(&self, offset: u64) {
        if offset < self.config.capacity {
            self.ftl.prefetch(page_of(offset));
        }
    }

    /// Like [`Self::prefetch`], for a caller that tells of every request, a few ahead. While they
    /// are reads, their bytes are fetched too.
    #[inline(always)]
    pub fn anticipate(&mut self, offset: u64) {
        if self.config.keep_data && self.is_reading {
            self.anticipate_read(offset);
        } else {
            self.prefetch(offset);
        }
    }

    #[inline(never)]
    fn anticipate_read(&mut self, offset: u64) {
        let page = page_of(offset.min(self.config.capacity - 1));
        let [first, second] = std::mem::replace(&mut self.anticipated, [page; 2]);
        self.anticipated[0] = second;
        self.ftl.prefetch_reads([first, second, page]);
    }

    /// For a caller on the real clock with a few microseconds to spare: gets one page of memory
    /// ready for a coming write. From the first call on, data takes no more huge pages, which are
    /// faster on average but stall for hundreds of microseconds when they are first touched.
    #[inline]
    pub fn use_spare_time(&mut self) {
        // A folder's files end where their data does.
        if self.ftl.budget.is_memory_alone() {
            self.ftl.store.touch_ahead();
        }
    }

    /// When [`Self::advance`] next has work; [`Nanos::NEVER`] if it has none.
    #[inline]
    pub fn next_deadline(&self) -> Nanos {
        self.calendar.next().0
    }

    /// Handles what is due by `now`, in the order of time. It stops after a bounded amount of
    /// work; [`Self::next_deadline`] then still lies in the past, and the model loses no time.
    #[inline]
    pub fn advance(&mut self, now: Nanos, host: &mut impl Host) {
        for _ in 0..EVENT_BUDGET {
            if self.step(now, host).is_none() {
                return;
            }
        }
    }

    /// Handles the next event if it is due by `limit`, and returns its time.
    #[inline(always)]
    pub fn step(&mut self, limit: Nanos, host: &mut impl Host) -> Option<Nanos> {
        let (at, kind) = self.calendar.next();
        if at > limit || at == Nanos::NEVER {
            return None;
        }
        self.now = at;
        self.ftl.store.continue_prefetch();
        self.handle(kind, host);
        Some(at)
    }

    /// Switches the write cache. While it is off, every write behaves as with FUA.
    pub fn enable_cache(&mut self, enabled: bool) {
        let first = self.cache_off_from.unwrap_or(self.cache.next_id());
        self.cache_off_from = (!enabled).then_some(first);
    }

    /// Whether every write is durable when it completes, and all that have completed are. After the
    /// cache is switched off, that takes until what it held has been programmed.
    #[inline]
    pub fn writes_are_durable(&self) -> bool {
        self.config.cache.size == 0
            || self.config.cache.protected
            || self.cache_off_from.is_some_and(|first| self.cache.is_programmed_before(first))
    }

    /// What it was built from.
    pub fn config(&self) -> &Config {
        &self.config
    }

    #[inline(always)]
    fn handle(&mut self, kind: Event, host: &mut impl Host) {
        let subject = self.calendar.take(kind);
        match kind {
            Event::Decoded => self.start(subject as Tag, host),
            Event::Sensed => self.sensed(subject as DieId),
            Event::Transferred | Event::Programmed | Event::Erased => {
                self.operation_ended(subject as DieId, host);
            }
            Event::Returned => self.release(subject as Tag, host),
            Event::Timer => self.timer_ended(Timer::of_subject(subject)),
            Event::Arrived => self.arrive(subject as Tag, host),
        }
    }

    #[inline(never)]
    fn timer_ended(&mut self, timer: Timer) {
        match timer {
            Timer::Request(tag) => self.take_firmware_turn(self.now, tag),
            Timer::Window => self.opened(),
            Timer::Hold => self.hold_ended(),
            Timer::CatchUp => self.catch_up_next_die(),
        }
    }

    #[inline]
    fn take_firmware_turn(&mut self, now: Nanos, tag: Tag) {
        let done = self.processor.book(now, self.config.timing.command);
        self.calendar.add(Event::Decoded, done, tag.into());
    }

    fn start(&mut self, tag: Tag, host: &mut impl Host) {
        match &self.slots[usize::from(tag)].request {
            Request::Read(range) => self.read(tag, range.start..range.end, host),
            Request::ReadUnlessBusy(range) => self.read_unless_busy(tag, range.clone(), host),
            Request::Write { .. } => self.write(tag, host),
            Request::Zero { range, .. } => self.zero(tag, range.clone(), host),
            Request::Flush => self.flush(tag, host),
        }
    }

    /// One thing that the request waited for has happened.
    fn release(&mut self, tag: Tag, host: &mut impl Host) {
        let slot = &mut self.slots[usize::from(tag)];
        slot.pending -= 1;
        if slot.pending == 0 {
            host.complete(tag, self.now, slot.outcome);
        }
    }
}

#[inline]
fn page_of(offset: u64) -> LogicalPage {
    LogicalPage((offset / PAGE as u64) as u32)
}

/// The part of the page at `cursor` that lies before `end`.
#[inline]
fn part_of_page(cursor: u64, end: u64) -> Range<usize> {
    let start = cursor as usize % PAGE;
    start..(start as u64 + (end - cursor)).min(PAGE as u64) as usize
}
