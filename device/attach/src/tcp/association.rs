//! The firmware's side of one host's queues. It lives on the runner's thread.

use std::sync::Arc;

use flashrig_firmware::{Firmware, Kind, QueueId, Response, Transport};
use flashrig_flash::Tag;
use flashrig_nvme::{Command, Status};

use super::BUDGET;
use super::capsule::Capsule;
use super::queue::Queue;

/// A host's ID and NQN, which each of its queues repeats.
pub(super) type Host = ([u8; 16], Vec<u8>);

struct Link {
    queue: Arc<Queue>,
    /// Tells it from earlier queues of the same ID, whose commands may still be in service.
    serial: u64,
    /// The buffer sizes of its commands in service.
    in_service: usize,
    /// Completions that wait for their interrupt.
    held: Vec<u8>,
}

impl Link {
    /// A host that does not read its completions gets no more work done.
    #[inline]
    fn can_fetch(&self) -> bool {
        self.queue.ready().is_some_and(|bytes| {
            bytes + self.in_service + self.held.len() + self.queue.outbox.unsent() <= BUDGET
        })
    }
}

/// A controller's transport, which serves one host after another.
pub(super) struct Association {
    /// None while the controller is free.
    pub(super) host: Option<Host>,
    /// By queue ID.
    links: Vec<Option<Link>>,
    io_queues: Vec<QueueId>,
    /// By tag, each with the serial number of its link.
    commands: Vec<(Capsule, u64)>,
    serials: u64,
}

impl Association {
    pub(super) fn new(drive: &Firmware) -> Self {
        Self {
            host: None,
            links: (0..=drive.profile().queues()).map(|_| None).collect(),
            io_queues: Vec::new(),
            commands: (0..drive.tags()).map(|_| Default::default()).collect(),
            serials: 0,
        }
    }

    pub(super) fn has_queue(&self, id: QueueId) -> bool {
        self.links[usize::from(id)].is_some()
    }

    /// Adds a queue whose ID is free.
    pub(super) fn add(&mut self, queue: Arc<Queue>) {
        let id = queue.id;
        self.serials += 1;
        let link = Link { queue, serial: self.serials, in_service: 0, held: Vec::new() };
        self.links[usize::from(id)] = Some(link);
        if id != 0 {
            self.io_queues.push(id);
        }
    }

    /// Forgets a queue, unless a reset has done so.
    pub(super) fn remove(&mut self, queue: &Arc<Queue>) {
        let link = &mut self.links[usize::from(queue.id)];
        if link.take_if(|link| Arc::ptr_eq(&link.queue, queue)).is_some() {
            self.io_queues.retain(|&id| id != queue.id);
        }
    }

    fn disconnect(&mut self, id: QueueId) {
        if let Some(link) = self.links[usize::from(id)].take() {
            link.queue.outbox.close();
        }
    }

    fn capsule(&mut self, tag: Tag) -> &mut Capsule {
        &mut self.commands[usize::from(tag)].0
    }
}

impl Transport for Association {
    fn kind(&self) -> Kind {
        Kind::Fabrics
    }

    fn io_queues(&self) -> &[QueueId] {
        &self.io_queues
    }

    fn fetch(&mut self, queue: QueueId, tag: Tag, into: &mut Command) -> bool {
        let link = self.links[usize::from(queue)].as_mut();
        let Some(link) = link.filter(|link| link.can_fetch()) else { return false };
        let slot = &mut self.commands[usize::from(tag)];
        let Some(capsule) = link.queue.pop(std::mem::take(&mut slot.0.data)) else { return false };
        link.in_service += capsule.length;
        *into = capsule.command;
        *slot = (capsule, link.serial);
        true
    }

    fn locate_data(&mut self, tag: Tag, _: &Command, bytes: usize) -> Result<(), Status> {
        let capsule = self.capsule(tag);
        capsule.holds(bytes)?;
        if capsule.command.receives_data() {
            capsule.data.reserve_exact(bytes);
            capsule.data.resize(bytes, 0);
        }
        Ok(())
    }

    fn read_data(&mut self, tag: Tag, offset: usize, into: &mut [u8]) -> Result<(), Status> {
        let data = self.capsule(tag).data.get(offset..offset + into.len());
        data.map(|data| into.copy_from_slice(data)).ok_or(Status::DATA_TRANSFER_ERROR)
    }

    fn write_data(&mut self, tag: Tag, offset: usize, data: &[u8]) -> Result<(), Status> {
        let room = self.capsule(tag).data.get_mut(offset..offset + data.len());
        room.map(|room| room.copy_from_slice(data)).ok_or(Status::DATA_TRANSFER_ERROR)
    }

    fn complete(&mut self, response: &Response) -> Option<u16> {
        let &Response { tag, queue, cid, status, result, .. } = response;
        let answer = if status.is_success() { Ok(result) } else { Err((status, result)) };
        let link = self.links[usize::from(queue)].as_mut();
        let Some(tag) = tag else {
            let link = link?;
            link.queue.encode_answer(&mut link.held, cid, answer, &[]);
            return Some(queue);
        };
        let (capsule, serial) = &mut self.commands[usize::from(tag)];
        let vector = link.filter(|link| link.serial == *serial).map(|link| {
            link.in_service -= capsule.length;
            let data = if capsule.command.receives_data() { &capsule.data[..] } else { &[] };
            link.queue.encode_answer(&mut link.held, cid, answer, data);
            if capsule.command.sends_data() && capsule.data.capacity() > Firmware::IN_CAPSULE_BYTES
            {
                link.queue.recycle(std::mem::take(&mut capsule.data));
            }
            queue
        });
        if capsule.data.capacity() > Firmware::IN_CAPSULE_BYTES {
            capsule.data = Vec::new();
        }
        vector
    }

    fn interrupt(&mut self, vector: u16) -> bool {
        let link = self.links[usize::from(vector)].as_mut();
        link.map(|link| link.queue.outbox.send(&mut link.held)).is_some()
    }

    /// The admin queue stays: the host enables the controller through it.
    fn reset(&mut self) {
        while let Some(id) = self.io_queues.pop() {
            self.disconnect(id);
        }
        if let Some(admin) = &mut self.links[0] {
            admin.in_service = 0;
        }
        self.commands.fill_with(Default::default);
    }

    fn power_was_cut(&mut self, _: bool) {
        self.disconnect(0);
    }

    fn prepare_to_sleep(&mut self) -> bool {
        !self.links.iter().flatten().any(Link::can_fetch)
    }
}
