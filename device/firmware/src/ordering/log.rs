//! The attribute log: whose turn it is in each stream, and which writes are durable.
//!
//! It reads the PMR once, and from then on only writes there.

use std::collections::{BTreeMap, VecDeque};

use flashrig_nvme::Status;
use flashrig_nvme::ordering::{Entry, OrderCdw13, Summary};
use zerocopy::IntoBytes;

use super::region::{Region, Slot};

/// How far back in its group a write without a turn is looked for, to see whether it is repeated.
const LOOK_BACK: usize = 256;
/// A stream keeps memory for so many entries, so that the usual load allocates none.
const KEPT_ROOM: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// On its way to the flash.
    Pending,
    /// In a volatile cache, with this key in [`Log::cached`].
    Cached(u64),
    Persisted,
    /// No flush will make it durable.
    Lost,
}

struct Live {
    entry: Entry,
    slot: u32,
    /// Counts the entries of all streams.
    serial: u64,
    state: State,
}

/// The newest group of a stream, as far as it has come.
struct Group {
    first: Entry,
    arrived: u32,
    /// Its writes on all targets, known from its end.
    requests: Option<u32>,
}

#[derive(Default)]
struct Stream {
    settled: u32,
    live: VecDeque<Live>,
    /// Writes in place that a roll-back could not undo, and that are to be replayed.
    awaited: VecDeque<Live>,
    /// None after power-on and roll-back.
    newest: Option<Group>,
    turn: u8,
    is_leased: bool,
    is_broken: bool,
}

/// Why a write cannot be logged.
pub(super) enum Refusal {
    NotYet(Status),
    Never(Status),
}

pub(super) struct Log {
    pub(super) region: Region,
    pub(super) lease: Option<u8>,
    streams: Vec<Stream>,
    /// The ring's free slots, from its tail on. A slot that stays in use drops out of the round,
    /// so that a stream which is stuck holds up no other.
    free: VecDeque<u32>,
    torn: Vec<u32>,
    serials: u64,
    /// The streams and serials of the writes that only lack a flush, by the order of their ends.
    cached: BTreeMap<u64, (u16, u64)>,
    /// The next key of that map.
    next_cached: u64,
}

impl Log {
    /// None if a stream's record is damaged: its old entries would then pass for new ones.
    pub(super) fn read(region: Region) -> Option<Self> {
        let stream = |id| region.settled(id).map(|settled| Stream { settled, ..Stream::default() });
        let mut streams = (0..region.streams).map(stream).collect::<Option<Vec<_>>>()?;
        let (mut free, mut torn, mut used) = (VecDeque::new(), Vec::new(), Vec::new());
        for slot in 0..region.slots {
            match region.slot(slot) {
                Slot::Used { entry, is_persisted }
                    if entry.end > streams[usize::from(entry.stream)].settled =>
                {
                    used.push((entry, slot, is_persisted));
                }
                Slot::Torn => torn.push(slot),
                _ => free.push_back(slot),
            }
        }
        used.sort_by_key(|(entry, ..)| (entry.start, entry.flags().group_end()));
        let serials = used.len() as u64;
        for (serial, (entry, slot, is_persisted)) in (0..).zip(used) {
            let stream = &mut streams[usize::from(entry.stream)];
            let state = if is_persisted { State::Persisted } else { State::Lost };
            stream.live.push_back(Live { entry, slot, serial, state });
            stream.is_broken |= !is_persisted;
        }
        free.extend(&torn);
        let cached = BTreeMap::new();
        Some(Self { region, lease: None, streams, free, torn, serials, cached, next_cached: 0 })
    }

    /// Forgets every stream. Writes in service find their entries gone.
    pub(super) fn replace(&mut self, empty: Self) {
        *self = Self { serials: self.serials, next_cached: self.next_cached, ..empty };
    }

    /// Ends the lease, and returns the log's owner and the new lease.
    pub(super) fn grant(&mut self, takes_over: bool) -> (u32, u8) {
        let (owner, lease) = self.region.grant(takes_over);
        self.lease = Some(lease);
        self.streams.iter_mut().for_each(|stream| stream.turn = 0);
        (owner, lease)
    }

    pub(super) fn check_stream(&self, stream: u16) -> Result<(), Status> {
        if stream < self.region.streams { Ok(()) } else { Err(Status::UNKNOWN_STREAM) }
    }

    /// Logs a write if it is next in its stream and there is room, and returns its serial.
    pub(super) fn append(&mut self, entry: Entry, order: OrderCdw13) -> Result<u64, Refusal> {
        self.check_stream(entry.stream).map_err(Refusal::Never)?;
        let stream = &mut self.streams[usize::from(entry.stream)];
        stream.check_turn(&entry, order)?;
        let is_same = |live: &Live| live.entry.as_bytes() == entry.as_bytes();
        let slot = match stream.awaited.iter().position(is_same) {
            Some(index) => stream.awaited.remove(index).map(|live| live.slot),
            // No stream takes more than it leaves.
            None if stream.live.len() + stream.awaited.len() < self.free.len() => {
                self.free.pop_front()
            }
            None => None,
        };
        let (slot, serial) = (slot.ok_or(Refusal::NotYet(Status::LOG_FULL))?, self.serials);
        self.serials += 1;
        self.torn.retain(|&torn| torn != slot);
        self.region.put(slot, &entry);
        stream.live.push_back(Live { entry, slot, serial, state: State::Pending });
        stream.is_leased = order.leased();
        stream.turn = stream.turn.wrapping_add(order.leased().into());
        stream.newest.take_if(|group| group.first.start != entry.start);
        let group = stream.newest.get_or_insert(Group { first: entry, arrived: 0, requests: None });
        group.arrived += 1;
        if entry.flags().group_end() {
            group.requests = Some(entry.requests.into());
        }
        Ok(serial)
    }

    /// Notes that a write has reached a volatile cache.
    pub(super) fn cached(&mut self, id: u16, serial: u64) {
        let live = self.streams[usize::from(id)].find(serial);
        if let Some(live) = live.filter(|live| live.state == State::Pending) {
            live.state = State::Cached(self.next_cached);
            self.cached.insert(self.next_cached, (id, serial));
            self.next_cached += 1;
        }
    }

    /// Whether writes that lack a flush would soon fill the log.
    pub(super) fn needs_flush(&self) -> bool {
        self.cached.len() * 4 >= self.free.len()
    }

    /// What to give to [`Self::flushed`] when a flush that starts now has ended.
    pub(super) fn flush_mark(&self) -> u64 {
        self.next_cached
    }

    pub(super) fn flushed(&mut self, mark: u64) {
        while let Some(first) = self.cached.first_entry().filter(|first| *first.key() < mark) {
            let (stream, serial) = first.remove();
            self.persisted(stream, serial);
        }
    }

    pub(super) fn persisted(&mut self, id: u16, serial: u64) {
        let Some(live) = self.streams[usize::from(id)].find(serial) else { return };
        if matches!(live.state, State::Pending | State::Cached(_)) {
            live.state = State::Persisted;
            self.region.set_persisted(live.slot, &live.entry, true);
        }
        // The holder of a lease decides by itself what is settled, as it may yet roll back.
        while let stream = &self.streams[usize::from(id)]
            && !stream.is_leased
            && let Some(group) = stream.whole_group()
        {
            self.settle(id, group);
        }
    }

    pub(super) fn is_broken(&self, stream: u16) -> bool {
        self.streams[usize::from(stream)].is_broken
    }

    /// Refuses the stream's writes until it has been rolled back.
    pub(super) fn break_stream(&mut self, stream: u16) {
        self.streams[usize::from(stream)].is_broken = true;
    }

    pub(super) fn settled(&self, stream: u16) -> u32 {
        self.streams[usize::from(stream)].settled
    }

    pub(super) fn settle(&mut self, id: u16, group: u32) {
        let stream = &mut self.streams[usize::from(id)];
        stream.settled = stream.settled.max(group);
        self.region.set_settled(id, stream.settled);
        while let Some(live) = stream.live.front().filter(|live| live.entry.end <= group) {
            live.leave(&mut self.cached);
            self.free.push_back(live.slot);
            stream.live.pop_front();
        }
        // A write that is settled can no longer be replayed.
        stream.awaited.retain(|live| {
            let is_settled = live.entry.end <= group;
            self.free.extend(is_settled.then_some(live.slot));
            !is_settled
        });
        stream.shrink();
    }

    /// Returns the writes to erase. They no longer count as durable, so that a roll-back which is
    /// cut short leaves no half-erased group that looks whole.
    pub(super) fn begin_roll_back(&mut self, id: u16, group: u32) -> Vec<Entry> {
        let mut erase = Vec::new();
        let live = self.streams[usize::from(id)].live.iter_mut();
        for live in live.filter(|live| live.entry.end > group) {
            live.leave(&mut self.cached);
            live.state = State::Lost;
            self.region.set_persisted(live.slot, &live.entry, false);
            erase.extend(Some(live.entry).filter(|entry| !entry.flags().in_place()));
        }
        self.settle(id, group);
        erase
    }

    /// Before a replay, the entries of writes in place stay: a crash must still find those.
    pub(super) fn end_roll_back(&mut self, id: u16, will_replay: bool) {
        let stream = &mut self.streams[usize::from(id)];
        for live in stream.live.drain(..).chain(std::mem::take(&mut stream.awaited)) {
            if will_replay && live.entry.flags().in_place() && live.entry.end > stream.settled {
                stream.awaited.push_back(live);
            } else {
                self.region.clear(live.slot);
                self.free.push_back(live.slot);
            }
        }
        (stream.newest, stream.is_broken) = (None, false);
        stream.shrink();
        self.torn.drain(..).for_each(|slot| self.region.clear(slot));
    }

    pub(super) fn list(&self, id: u16) -> (Summary, impl Iterator<Item = Entry>) {
        let stream = &self.streams[usize::from(id)];
        let is_persisted = |live: &Live| live.state == State::Persisted;
        let summary = Summary {
            slots: self.region.slots,
            free: self.free.len() as u32,
            torn: self.torn.len() as u32,
            streams: self.region.streams,
            is_broken: stream.is_broken.into(),
            settled: stream.settled,
            entries: (stream.live.len() + stream.awaited.len()) as u32,
            valid: stream.live.iter().take_while(|live| is_persisted(live)).count() as u32,
            ..Summary::default()
        };
        let listed = move |live: &Live| {
            let cdw12 = live.entry.flags().with_persisted(is_persisted(live)).into();
            Entry { cdw12, ..live.entry }
        };
        (summary, stream.live.iter().chain(&stream.awaited).map(listed))
    }
}

impl Live {
    /// Takes the write off the list of those that the next flush makes durable.
    fn leave(&self, cached: &mut BTreeMap<u64, (u16, u64)>) {
        if let State::Cached(key) = self.state {
            cached.remove(&key);
        }
    }
}

impl Stream {
    fn find(&mut self, serial: u64) -> Option<&mut Live> {
        let index = self.live.binary_search_by_key(&serial, |live| live.serial).ok()?;
        self.live.get_mut(index)
    }

    /// Gives back memory, or each of many streams would keep room for the most that it ever had.
    fn shrink(&mut self) {
        for list in [&mut self.live, &mut self.awaited] {
            if list.capacity() > KEPT_ROOM.max(4 * list.len()) {
                list.shrink_to(KEPT_ROOM.max(2 * list.len()));
            }
        }
    }

    fn check_turn(&self, entry: &Entry, order: OrderCdw13) -> Result<(), Refusal> {
        const REPEATED: Result<(), Refusal> = Err(Refusal::Never(Status::SEQUENCE_REPEATED));
        if self.is_broken {
            return Err(Refusal::Never(Status::STREAM_BROKEN));
        }
        if entry.start <= self.settled.max(entry.previous) || entry.end < entry.start {
            return REPEATED;
        }
        let groups = |entry: &Entry| (entry.previous, entry.start, entry.end);
        let newest = self.newest.as_ref().map(|group| &group.first);
        let last = newest.or(self.live.back().map(|live| &live.entry)).map(|entry| entry.end);
        let is_next = match (&self.newest, last) {
            (Some(group), _) if groups(&group.first) == groups(entry) => {
                let is_over = |requests| entry.flags().group_end() || group.arrived >= requests;
                if group.requests.is_some_and(is_over) || !order.leased() && self.has(entry) {
                    return REPEATED;
                }
                true
            }
            (_, Some(last)) if entry.previous < last => return REPEATED,
            // What is settled need not be waited for.
            _ => entry.previous <= last.unwrap_or(0).max(self.settled),
        };
        match is_next && (!order.leased() || order.turn() == self.turn) {
            true => Ok(()),
            false => Err(Refusal::NotYet(Status::SEQUENCE_GAP)),
        }
    }

    fn has(&self, entry: &Entry) -> bool {
        let recent = self.live.iter().rev().take(LOOK_BACK).map(|live| &live.entry);
        let mut group = recent.take_while(|other| other.start == entry.start);
        group.any(|other| (other.slba, other.cdw12) == (entry.slba, entry.cdw12))
    }

    /// The end of the first group that is not settled, if all of it is here and durable.
    fn whole_group(&self) -> Option<u32> {
        let first = self.live.front()?.entry;
        (first.start - 1 == self.settled).then_some(())?;
        let (mut count, mut requests) = (0, None);
        for live in self.live.iter().take_while(|live| live.entry.start == first.start) {
            (live.state == State::Persisted).then_some(())?;
            count += 1;
            requests = requests.or(live.entry.flags().group_end().then_some(live.entry.requests));
        }
        (count >= u32::from(requests?)).then_some(first.end)
    }
}
