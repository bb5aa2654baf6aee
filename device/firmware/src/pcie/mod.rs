//! NVMe over PCIe: queues, doorbells and data in the host's memory.

mod buffer;
mod bus;
mod master;
mod ring;
mod shared_memory;

use std::sync::atomic::{Ordering, fence};

use flashrig_flash::Tag;
use flashrig_nvme::admin::AsyncEvent;
use flashrig_nvme::registers::{Doorbell, InterruptPointer};
use flashrig_nvme::{Command, Completion, CompletionStatus, MEMORY_PAGE, Status};
use zerocopy::IntoBytes;

use self::buffer::Buffer;
pub use self::bus::{Bus, Unmapped};
use self::ring::{
    CompletionQueue, EVENT_STRIDE, InvalidValue, Ring, Shadow, SubmissionQueue, write_completion,
};
pub use self::shared_memory::SharedMemory;
use crate::firmware::Firmware;
use crate::transport::{ADMIN_QUEUE, Backlog, NewQueue, QueueId, Reach, Response, Transport};

/// The transport of a controller on a [`Bus`].
pub struct Pcie<B> {
    bus: B,
    submission: Vec<Option<SubmissionQueue>>,
    completion: Vec<Option<CompletionQueue>>,
    open: Vec<QueueId>,
    buffers: Vec<Buffer>,
    shadow: Option<Shadow>,
    /// A queue or a shadow buffer was out of reach.
    broken: bool,
    /// Whether the function may access the host's memory.
    is_master: bool,
    /// Completions that wait for that, each with its address.
    unposted: Vec<(u64, Completion)>,
    event: Option<AsyncEvent>,
}

impl<B: Bus> Pcie<B> {
    /// A transport that fits `firmware`.
    pub fn new(bus: B, firmware: &Firmware) -> Self {
        let queues = 0..=firmware.profile.queues;
        Self {
            bus,
            submission: queues.clone().map(|_| None).collect(),
            completion: queues.map(|_| None).collect(),
            open: Vec::new(),
            buffers: firmware.jobs.iter().map(|_| Buffer::default()).collect(),
            shadow: None,
            broken: false,
            is_master: true,
            unposted: Vec::new(),
            event: None,
        }
    }

    /// The bus, for its owner to change.
    pub fn bus(&mut self) -> &mut B {
        &mut self.bus
    }

    #[inline(always)]
    fn is_halted(&self) -> bool {
        self.broken | !self.is_master
    }

    fn guard<T: Default>(&mut self, outcome: Result<T, Unmapped>) -> T {
        self.broken |= outcome.is_err();
        outcome.unwrap_or_default()
    }

    /// Whether a command can be taken from the queue. It reads shadow doorbells only at need.
    #[inline(always)]
    fn can_fetch(&mut self, queue: QueueId) -> Result<bool, Unmapped> {
        let (false, Some(sq)) = (self.is_halted(), &mut self.submission[usize::from(queue)]) else {
            return Ok(false);
        };
        if sq.ring.head == sq.ring.tail {
            note(&mut self.event, sq.ring.poll(&self.bus)?);
            if sq.ring.head == sq.ring.tail {
                return Ok(false);
            }
        }
        let cq = self.completion[sq.completion_queue].as_mut().expect("it is in use");
        if cq.is_full() {
            note(&mut self.event, cq.ring.poll(&self.bus)?);
        }
        Ok(!cq.is_full())
    }

    #[inline]
    fn take(&mut self, queue: QueueId, command: &mut Command) -> Result<bool, Unmapped> {
        if !self.can_fetch(queue)? {
            return Ok(false);
        }
        let sq = self.submission[usize::from(queue)].as_mut().expect("it has a command");
        let index = sq.ring.head;
        let address = sq.ring.address + u64::from(index) * size_of::<Command>() as u64;
        self.bus.read(address, command.as_mut_bytes())?;
        sq.ring.head = sq.ring.after(index);
        if index.is_multiple_of(EVENT_STRIDE) {
            sq.ring.set_event(&self.bus, index)?;
        }
        self.completion[sq.completion_queue].as_mut().expect("it is in use").reserved += 1;
        Ok(true)
    }

    #[inline]
    fn post(&mut self, response: &Response) -> Result<Option<u16>, Unmapped> {
        let sq = self.submission[usize::from(response.queue)].as_ref().expect("it is in use");
        let cq = self.completion[sq.completion_queue].as_mut().expect("it is in use");
        let status = CompletionStatus::new().with_phase(cq.phase).with_status(response.status.0);
        let entry = Completion {
            result: response.result,
            sq_head: sq.ring.head as u16,
            sq_id: response.queue,
            cid: response.cid,
            status: status.into(),
        };
        let index = cq.ring.tail;
        cq.reserved -= 1;
        cq.ring.tail = cq.ring.after(index);
        cq.phase ^= cq.ring.tail == 0;
        let address = cq.ring.address + u64::from(index) * size_of::<Completion>() as u64;
        if self.is_master {
            if index.is_multiple_of(EVENT_STRIDE) {
                cq.ring.set_event(&self.bus, (index + EVENT_STRIDE) % cq.ring.entries)?;
            }
            write_completion(&self.bus, address, &entry)?;
        } else {
            self.unposted.push((address, entry));
        }
        Ok(cq.vector.filter(|_| !cq.is_silent))
    }

    /// Asks for a doorbell write on whatever keeps each queue from yielding a command.
    fn arm(&mut self) -> Result<bool, Unmapped> {
        for &queue in &self.open {
            let sq = self.submission[usize::from(queue)].as_ref().expect("it is open");
            let cq = self.completion[sq.completion_queue].as_ref().expect("it is in use");
            sq.ring.set_event(&self.bus, sq.ring.tail)?;
            if cq.is_full() {
                cq.ring.set_event(&self.bus, cq.ring.head)?;
            }
        }
        // The host writes its doorbell and then reads the event index, so one of us sees the other.
        fence(Ordering::SeqCst);
        for index in 0..self.open.len() {
            if self.can_fetch(self.open[index])? {
                return Ok(false);
            }
        }
        Ok(self.event.is_none())
    }

    fn ring_of(&mut self, doorbell: Doorbell) -> Option<&mut Ring> {
        Some(match doorbell {
            Doorbell::SubmissionTail(id) => {
                &mut self.submission.get_mut(usize::from(id))?.as_mut()?.ring
            }
            Doorbell::CompletionHead(id) => {
                &mut self.completion.get_mut(usize::from(id))?.as_mut()?.ring
            }
        })
    }

    /// Has the host write the real admin doorbells when it next moves them.
    fn set_admin_events(&mut self, shadow: Shadow) -> Result<(), Unmapped> {
        for doorbell in [Doorbell::SubmissionTail(0), Doorbell::CompletionHead(0)] {
            let end = self.ring_of(doorbell).map_or(0, |ring| ring.hosts_end());
            self.bus.store(shadow.events + doorbell.offset(), end)?;
        }
        Ok(())
    }

    fn new_ring(&mut self, doorbell: Doorbell, address: u64, entries: u32) -> Result<Ring, Status> {
        if self.ring_of(doorbell).is_some() {
            return Err(Status::INVALID_QUEUE_ID);
        }
        if !address.is_multiple_of(MEMORY_PAGE as u64) {
            return Err(Status::PRP_OFFSET_INVALID);
        }
        let most_bytes = u64::from(entries) * size_of::<Command>() as u64;
        if address.checked_add(most_bytes).is_none() || self.bus.load(address).is_err() {
            return Err(Status::INVALID_FIELD);
        }
        let mut ring = Ring::new(doorbell, address, entries);
        if let Some(shadow) = self.shadow {
            ring.use_shadow(&self.bus, shadow)?;
        }
        Ok(ring)
    }
}

fn note(event: &mut Option<AsyncEvent>, moved: Result<(), InvalidValue>) {
    if moved.is_err() {
        *event = Some(AsyncEvent::INVALID_DOORBELL_VALUE);
    }
}

impl<B: Bus> Transport for Pcie<B> {
    fn io_queues(&self) -> &[QueueId] {
        &self.open
    }

    fn backlog(&mut self) -> Backlog {
        let mut io_commands = 0;
        for &queue in &self.open {
            let ring = &mut self.submission[usize::from(queue)].as_mut().expect("it is open").ring;
            if ring.head == ring.tail && !self.broken && self.is_master {
                match ring.poll(&self.bus) {
                    Ok(moved) => note(&mut self.event, moved),
                    Err(Unmapped) => self.broken = true,
                }
            }
            io_commands += ring.len();
        }
        let admin = self.submission[usize::from(ADMIN_QUEUE)].as_ref();
        let has_admin = admin.is_some_and(|sq| sq.ring.head != sq.ring.tail);
        Backlog { io_commands, has_other: has_admin || self.event.is_some() }
    }

    fn fetch(&mut self, queue: QueueId, _: Tag, into: &mut Command) -> bool {
        let taken = self.take(queue, into);
        self.guard(taken)
    }

    fn locate_data(&mut self, tag: Tag, command: &Command, bytes: usize) -> Result<(), Status> {
        self.require_master()?;
        self.buffers[usize::from(tag)].locate(&self.bus, command, bytes)
    }

    fn read_data(&mut self, tag: Tag, offset: usize, into: &mut [u8]) -> Result<(), Status> {
        self.require_master()?;
        let buffer = &self.buffers[usize::from(tag)];
        buffer.for_each_stretch(offset, into.len(), |at, part| self.bus.read(at, &mut into[part]))
    }

    fn write_data(&mut self, tag: Tag, offset: usize, data: &[u8]) -> Result<(), Status> {
        self.require_master()?;
        let buffer = &self.buffers[usize::from(tag)];
        buffer.for_each_stretch(offset, data.len(), |at, part| self.bus.write(at, &data[part]))
    }

    fn complete(&mut self, response: &Response) -> Option<u16> {
        let posted = self.post(response);
        self.guard(posted)
    }

    fn interrupt(&mut self, vector: u16) -> bool {
        self.bus.interrupt(vector);
        true
    }

    fn reset(&mut self) {
        self.submission.fill_with(|| None);
        self.completion.fill_with(|| None);
        self.open.clear();
        self.unposted.clear();
        self.bus.clear_interrupts();
        (self.shadow, self.broken, self.event) = (None, false, None);
    }

    fn prepare_to_sleep(&mut self) -> bool {
        let armed = if self.is_halted() { Ok(true) } else { self.arm() };
        self.guard(armed)
    }

    fn is_broken(&self) -> bool {
        self.broken
    }

    fn take_event(&mut self) -> Option<AsyncEvent> {
        self.event.take()
    }

    fn release_admin_room(&mut self) {
        self.completion[usize::from(ADMIN_QUEUE)].as_mut().expect("it is in use").reserved -= 1;
    }

    fn reserve_admin_room(&mut self) -> bool {
        let with_room = self.completion[usize::from(ADMIN_QUEUE)].as_mut().filter(|q| !q.is_full());
        with_room.map(|cq| cq.reserved += 1).is_some()
    }

    fn ring(&mut self, doorbell: Doorbell, value: u32) {
        let Some(ring) = self.ring_of(doorbell) else {
            self.event = Some(AsyncEvent::INVALID_DOORBELL_REGISTER);
            return;
        };
        let moved = match ring.is_shadowed() {
            false => ring.move_hosts_end(value),
            // The write may have been under way while the shadow moved on, so it only wakes us.
            true if value < ring.entries => Ok(()),
            true => Err(InvalidValue),
        };
        note(&mut self.event, moved);
        // Linux shadows no admin doorbell. A host that does is asked to ring every time.
        if let (Some(shadow), Doorbell::SubmissionTail(0) | Doorbell::CompletionHead(0)) =
            (self.shadow, doorbell)
            && self.is_master
        {
            let stored = self.bus.store(shadow.events + doorbell.offset(), value);
            self.guard(stored);
        }
    }

    fn reach(&mut self, queue: QueueId, pointer: InterruptPointer) -> Option<Reach> {
        let cq = self.completion.get_mut(usize::from(queue)).and_then(Option::as_mut);
        let Some(CompletionQueue { ring, vector: Some(vector), .. }) =
            cq.filter(|_| queue != ADMIN_QUEUE)
        else {
            self.event = Some(AsyncEvent::INVALID_DOORBELL_REGISTER);
            return None;
        };
        let (index, known) =
            (u32::from(pointer.index()), InterruptPointer::new().with_armed(pointer.armed()));
        if index >= ring.entries || pointer.with_index(0).into_bits() != known.into_bits() {
            self.event = Some(AsyncEvent::INVALID_DOORBELL_VALUE);
            return None;
        }
        // The index counts from the head, whose shadow is otherwise read only when the queue fills.
        match self.is_master.then(|| ring.poll(&self.bus)) {
            Some(Ok(moved)) => note(&mut self.event, moved),
            Some(Err(Unmapped)) => self.broken = true,
            None => {}
        }
        Some(Reach { vector: *vector, left: ring.short_of(index), has_entries: ring.len() > 0 })
    }

    fn completion_queue(&self, queue: QueueId) -> QueueId {
        self.submission[usize::from(queue)].as_ref().expect("it is in use").completion_queue
            as QueueId
    }

    fn create_queue(&mut self, queue: NewQueue) -> Result<(), Status> {
        match queue {
            NewQueue::Completion { id, address, entries, vector, is_silent } => {
                let ring = self.new_ring(Doorbell::CompletionHead(id), address, entries)?;
                let queue = CompletionQueue { ring, phase: true, reserved: 0, vector, is_silent };
                self.completion[usize::from(id)] = Some(queue);
            }
            NewQueue::Submission { id, address, entries, completion_queue } => {
                self.ring_of(Doorbell::CompletionHead(completion_queue))
                    .ok_or(Status::COMPLETION_QUEUE_INVALID)?;
                let ring = self.new_ring(Doorbell::SubmissionTail(id), address, entries)?;
                let queue = SubmissionQueue { ring, completion_queue: completion_queue.into() };
                self.submission[usize::from(id)] = Some(queue);
                self.open.extend((id != ADMIN_QUEUE).then_some(id));
            }
        }
        Ok(())
    }

    fn has_io_queues(&self) -> bool {
        self.completion[1..].iter().any(Option::is_some)
    }

    fn close_submission_queue(&mut self, queue: QueueId) -> Result<(), Status> {
        let place = self.open.iter().position(|&open| open == queue);
        self.open.remove(place.ok_or(Status::INVALID_QUEUE_ID)?);
        Ok(())
    }

    fn delete_submission_queue(&mut self, queue: QueueId) {
        self.submission[usize::from(queue)] = None;
    }

    fn delete_completion_queue(&mut self, queue: QueueId) -> Result<(), Status> {
        let queue = usize::from(queue);
        if self.submission.iter().flatten().any(|sq| sq.completion_queue == queue) {
            return Err(Status::INVALID_QUEUE_DELETION);
        }
        self.completion[queue].take().map(drop).ok_or(Status::INVALID_QUEUE_ID)
    }

    fn shadow_doorbells(&mut self, doorbells: u64, events: u64) -> Result<(), Status> {
        let is_usable = |address: u64| {
            address.is_multiple_of(MEMORY_PAGE as u64) && self.bus.load(address).is_ok()
        };
        if !is_usable(doorbells) || !is_usable(events) || doorbells == events {
            return Err(Status::INVALID_FIELD);
        }
        let shadow = Shadow { doorbells, events };
        let submission = self.submission.iter_mut().skip(1).flatten().map(|sq| &mut sq.ring);
        let completion = self.completion.iter_mut().skip(1).flatten().map(|cq| &mut cq.ring);
        submission.chain(completion).try_for_each(|ring| ring.use_shadow(&self.bus, shadow))?;
        self.set_admin_events(shadow)?;
        self.shadow = Some(shadow);
        Ok(())
    }
}
