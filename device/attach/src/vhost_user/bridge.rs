//! The transport: what the runner's thread holds of a guest.

use std::hash::{BuildHasher, RandomState};

use flashrig_firmware::{Firmware, Kind, QueueId, Response, Transport};
use flashrig_flash::Tag;
use flashrig_nvme::io::IoOpcode;
use flashrig_nvme::{Command, Status};

use super::disk::Disk;
use super::ledger::Ledger;
use super::memory::Memory;
use super::request::{Outcome, Request};
use super::ring::Ring;

/// No epoch has this number, so writes that are recorded with it count as lost.
const LOST: u32 = 1;

/// Names the time for which the cache keeps its content: until a lossy power cut or the process's end.
fn new_epoch() -> u32 {
    (RandomState::new().hash_one(()) as u32).max(LOST + 1)
}

/// What a command's success means for the guest's unflushed writes.
#[derive(Clone, Copy, Default)]
enum Effect {
    #[default]
    None,
    Adds,
    /// It flushes this many of all that have completed.
    Flushes(u64),
}

/// A command in service.
#[derive(Clone, Copy, Default)]
struct Part {
    request: usize,
    /// Where its data starts in the request's.
    offset: usize,
    effect: Effect,
}

pub(super) struct Bridge {
    pub(super) disk: Disk,
    pub(super) memory: Memory,
    /// A driver that cannot flush expects each write to last.
    pub(super) can_flush: bool,
    ledger: Option<Ledger>,
    /// A ring's queue ID and vector are its index plus one.
    rings: Vec<Option<Ring>>,
    started: Vec<QueueId>,
    /// One for each tag and each ring, which is the most that can be open.
    requests: Vec<Request>,
    free_requests: Vec<usize>,
    /// For each ring, the request that has more commands to give.
    splitting: Vec<Option<usize>>,
    /// By tag.
    parts: Vec<Part>,
    epoch: u32,
    cached_writes: u64,
}

impl Bridge {
    pub(super) fn new(firmware: &Firmware) -> Self {
        let disk = Disk::new(firmware);
        let requests = 0..firmware.tags() + usize::from(disk.queues);
        Self {
            rings: (0..disk.queues).map(|_| None).collect(),
            splitting: vec![None; disk.queues.into()],
            disk,
            memory: Memory::new(),
            can_flush: false,
            ledger: None,
            started: Vec::new(),
            requests: requests.clone().map(|_| Request::default()).collect(),
            free_requests: requests.collect(),
            parts: vec![Part::default(); firmware.tags()],
            epoch: new_epoch(),
            cached_writes: 0,
        }
    }

    /// The firmware's reset must follow at once, since commands in service lose their rings.
    pub(super) fn unplug(&mut self) {
        self.rings.fill_with(|| None);
        self.started.clear();
        (self.memory, self.ledger) = (Memory::new(), None);
    }

    /// Says whether the guest has lost writes.
    pub(super) fn adopt(&mut self, ledger: Ledger) -> bool {
        self.ledger = Some(ledger);
        self.has_lost_writes()
    }

    pub(super) fn ring(&mut self, index: u8) -> Option<&mut Ring> {
        self.rings[usize::from(index)].as_mut()
    }

    pub(super) fn start(&mut self, index: u8, mut ring: Ring) {
        ring.resume(&self.memory);
        self.rings[usize::from(index)] = Some(ring);
        self.started.push(QueueId::from(index) + 1);
    }

    /// Stops a started ring if its requests have ended, and returns the index to resume at.
    pub(super) fn try_stop(&mut self, index: u8) -> Option<u16> {
        let base = self.rings[usize::from(index)].as_mut()?.drain(&self.memory)?;
        self.rings[usize::from(index)] = None;
        self.started.retain(|&queue| queue != QueueId::from(index) + 1);
        Some(base)
    }

    /// Virtio cannot tell a guest so. Instead its writes fail, so that it builds nothing on them.
    fn has_lost_writes(&self) -> bool {
        self.ledger.as_ref().is_some_and(|ledger| ![0, self.epoch].contains(&ledger.unflushed()))
    }

    /// Takes a ring's next request, and ends it if it needs no command.
    #[inline]
    fn open_request(&mut self, queue: QueueId) -> Option<usize> {
        let ring = self.rings[usize::from(queue - 1)].as_mut()?;
        let &number = self.free_requests.last()?;
        let request = &mut self.requests[number];
        ring.take(&self.memory, &mut request.chain).then(|| self.free_requests.pop())?;
        let outcome = match request.parse(&self.memory, &self.disk) {
            Ok(opcode) if opcode == IoOpcode::READ || !self.has_lost_writes() => {
                return Some(number);
            }
            Ok(_) => Outcome::Failed,
            Err(outcome) => outcome,
        };
        self.close_request(queue, number, outcome);
        self.interrupt(queue);
        // The ring's next request waits a turn, so that a flood of these holds nobody up.
        None
    }

    fn close_request(&mut self, queue: QueueId, number: usize, outcome: Outcome) {
        let request = &self.requests[number];
        let ring = self.rings[usize::from(queue - 1)].as_mut().expect("it has a request");
        ring.give_back(&self.memory, request.chain.head, request.finish(&self.memory, outcome));
        self.free_requests.push(number);
    }

    fn with_effect(&self, command: Command) -> (Command, Effect) {
        match IoOpcode(command.opcode) {
            IoOpcode::READ | IoOpcode::DATASET_MANAGEMENT => (command, Effect::None),
            _ if !self.disk.has_volatile_cache => (command, Effect::None),
            IoOpcode::FLUSH => (command, Effect::Flushes(self.cached_writes)),
            _ if self.can_flush => (command, Effect::Adds),
            _ => (command.with_fua(), Effect::None),
        }
    }

    fn record(&mut self, effect: Effect) {
        let Some(ledger) = &self.ledger else { return };
        match effect {
            Effect::Adds => {
                self.cached_writes += 1;
                ledger.set_unflushed(self.epoch);
            }
            Effect::Flushes(writes) if writes == self.cached_writes => ledger.set_unflushed(0),
            _ => {}
        }
    }
}

impl Transport for Bridge {
    fn kind(&self) -> Kind {
        Kind::Bridge
    }

    fn io_queues(&self) -> &[QueueId] {
        &self.started
    }

    fn fetch(&mut self, queue: QueueId, tag: Tag, into: &mut Command) -> bool {
        let Some(ring) = usize::from(queue).checked_sub(1) else { return false };
        let Some(request) = self.splitting[ring].or_else(|| self.open_request(queue)) else {
            return false;
        };
        let (command, offset) = self.requests[request].next_command();
        self.splitting[ring] = self.requests[request].has_more_commands().then_some(request);
        let (command, effect) = self.with_effect(command);
        (*into, self.parts[usize::from(tag)]) = (command, Part { request, offset, effect });
        true
    }

    /// The command was made to fit its buffer.
    fn locate_data(&mut self, _: Tag, _: &Command, _: usize) -> Result<(), Status> {
        Ok(())
    }

    fn read_data(&mut self, tag: Tag, offset: usize, into: &mut [u8]) -> Result<(), Status> {
        let part = self.parts[usize::from(tag)];
        let copied =
            self.requests[part.request].read_data(&self.memory, part.offset + offset, into);
        copied.ok_or(Status::DATA_TRANSFER_ERROR)
    }

    fn write_data(&mut self, tag: Tag, offset: usize, data: &[u8]) -> Result<(), Status> {
        let part = self.parts[usize::from(tag)];
        let buffer = &self.requests[part.request].chain.writable;
        let copied = buffer.write(&self.memory, part.offset + offset, data);
        copied.map_err(|_| Status::DATA_TRANSFER_ERROR)
    }

    fn complete(&mut self, response: &Response) -> Option<u16> {
        let &Response { queue, status, result, .. } = response;
        let Part { request, effect, .. } = self.parts[usize::from(response.tag?)];
        if status.is_success() {
            self.record(effect);
        }
        let outcome = self.requests[request].command_ended(&self.memory, status, result)?;
        self.close_request(queue, request, outcome);
        Some(queue)
    }

    fn interrupt(&mut self, vector: u16) -> bool {
        let ring = self.rings[usize::from(vector - 1)].as_mut();
        ring.is_some_and(|ring| ring.interrupt(&self.memory))
    }

    /// The guest knows nothing of it, so the rings stay and the requests in service are redone.
    fn reset(&mut self) {
        self.splitting.fill(None);
        self.free_requests.clear();
        self.free_requests.extend(0..self.requests.len());
        self.rings.iter_mut().flatten().for_each(|ring| ring.resume(&self.memory));
    }

    fn power_was_cut(&mut self, lost_writes: bool) {
        if lost_writes {
            self.epoch = new_epoch();
        }
        if let (Some(ledger), false) = (&self.ledger, self.has_lost_writes()) {
            ledger.set_unflushed(if lost_writes { LOST } else { 0 });
        }
    }

    fn formatted(&mut self, block_size: u32) {
        self.disk.block_size = block_size;
    }

    fn prepare_to_sleep(&mut self) -> bool {
        self.splitting.iter().all(Option::is_none)
            && self.rings.iter_mut().flatten().all(|ring| ring.arm(&self.memory))
    }
}
