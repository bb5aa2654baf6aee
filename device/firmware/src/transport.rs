//! How commands, data and completions travel. The controller knows nothing else of the host.

use std::any::Any;

use flashrig_flash::Tag;
use flashrig_nvme::admin::AsyncEvent;
use flashrig_nvme::registers::{Doorbell, InterruptPointer};
use flashrig_nvme::{Command, Status};

/// A submission or completion queue's ID.
pub type QueueId = u16;

pub(crate) const ADMIN_QUEUE: QueueId = 0;

/// A queue that the host asks for. Its ID is within the controller's limit, and it has at least
/// two entries.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are those of the commands that create queues")]
pub enum NewQueue {
    Submission { id: QueueId, address: u64, entries: u32, completion_queue: QueueId },
    Completion { id: QueueId, address: u64, entries: u32, vector: Option<u16>, is_silent: bool },
}

/// Where an interrupt pointer stands in its completion queue.
#[derive(Clone, Copy, Debug)]
pub struct Reach {
    pub(crate) vector: u16,
    /// Completions until the tail is there; 0 if it has been.
    pub(crate) left: u32,
    /// Whether the queue has entries that the host has not given back.
    pub(crate) has_entries: bool,
}

/// What a host may have for its controller.
#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    pub(crate) io_commands: u32,
    /// Admin commands or events.
    pub(crate) has_other: bool,
}

impl Backlog {
    pub(crate) const UNKNOWN: Self = Self { io_commands: u32::MAX, has_other: true };
}

/// The end of a command.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Response {
    /// The tag that it had; none for an event request, which gives its tag up to wait.
    pub tag: Option<Tag>,
    /// The submission queue that it came from.
    pub queue: QueueId,
    /// Its command ID.
    pub cid: u16,
    /// How it went.
    pub status: Status,
    /// Completion dwords 0 and 1.
    pub result: u64,
}

/// What is at the other end of a transport.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// An NVMe host with queues in its memory.
    Pcie,
    /// An NVMe host that sends capsules. The transport makes the queues.
    Fabrics,
    /// A host that knows no NVMe. Its controller is always enabled, and has no admin queue.
    Bridge,
}

/// One controller's connection to its host. Nothing that the host does may make it panic.
///
/// The methods with a default concern queues in the host's memory.
pub trait Transport: Any + Send {
    /// What is at its other end.
    fn kind(&self) -> Kind {
        Kind::Pcie
    }

    /// The I/O submission queues that may hold commands.
    fn io_queues(&self) -> &[QueueId];

    /// What to look for now. Saying more than there is costs only time.
    fn backlog(&mut self) -> Backlog {
        Backlog::UNKNOWN
    }

    /// Copies a queue's next command, which is known as `tag` from now on, and reserves room for
    /// its completion. False if there is no command or no such room.
    fn fetch(&mut self, queue: QueueId, tag: Tag, into: &mut Command) -> bool;

    /// Finds the command's data buffer, which is 1 to [`MAX_TRANSFER`](crate::MAX_TRANSFER)
    /// bytes long.
    fn locate_data(&mut self, tag: Tag, command: &Command, bytes: usize) -> Result<(), Status>;

    /// Copies from that buffer.
    fn read_data(&mut self, tag: Tag, offset: usize, into: &mut [u8]) -> Result<(), Status>;

    /// Copies to that buffer.
    fn write_data(&mut self, tag: Tag, offset: usize, data: &[u8]) -> Result<(), Status>;

    /// Posts a completion in its reserved room, and returns the vector that announces it.
    fn complete(&mut self, response: &Response) -> Option<u16>;

    /// Signals a vector. False if the host has asked not to be told.
    fn interrupt(&mut self, vector: u16) -> bool;

    /// Forgets all queues. Commands in service get no further call.
    fn reset(&mut self);

    /// Follows [`Self::reset`] when the cause was a power cut, which may have `lost_writes` that
    /// had completed. The host must not go on as if nothing had happened.
    fn power_was_cut(&mut self, _lost_writes: bool) {}

    /// Tells the size of a logical block: when attached, and after each Format.
    fn formatted(&mut self, _block_size: u32) {}

    /// Has the host signal its next command. False if one may be waiting already.
    fn prepare_to_sleep(&mut self) -> bool {
        true
    }

    /// Whether it has failed beyond what a status can tell, until the next reset.
    fn is_broken(&self) -> bool {
        false
    }

    /// A mistake of the host's that belongs to no command.
    fn take_event(&mut self) -> Option<AsyncEvent> {
        None
    }

    /// Gives back one reservation on the admin queue, for a command that may never complete.
    fn release_admin_room(&mut self) {}

    /// Takes such a reservation again, if there is room.
    fn reserve_admin_room(&mut self) -> bool {
        true
    }

    /// Handles a write to a doorbell register.
    fn ring(&mut self, _doorbell: Doorbell, _value: u32) {}

    /// Checks a write to a completion queue's interrupt pointer. None if it is refused.
    fn reach(&mut self, _queue: QueueId, _pointer: InterruptPointer) -> Option<Reach> {
        None
    }

    /// Where a submission queue's completions go.
    fn completion_queue(&self, submission_queue: QueueId) -> QueueId {
        submission_queue
    }

    /// Makes a queue.
    fn create_queue(&mut self, _queue: NewQueue) -> Result<(), Status> {
        Err(Status::INVALID_OPCODE)
    }

    /// Whether any I/O queue exists.
    fn has_io_queues(&self) -> bool {
        !self.io_queues().is_empty()
    }

    /// Stops fetching from an I/O submission queue.
    fn close_submission_queue(&mut self, _queue: QueueId) -> Result<(), Status> {
        Err(Status::INVALID_OPCODE)
    }

    /// Removes a closed queue that has no command in service.
    fn delete_submission_queue(&mut self, _queue: QueueId) {}

    /// Removes an I/O completion queue.
    fn delete_completion_queue(&mut self, _queue: QueueId) -> Result<(), Status> {
        Err(Status::INVALID_OPCODE)
    }

    /// Starts to use shadow doorbells and event indexes at these addresses.
    fn shadow_doorbells(&mut self, _doorbells: u64, _events: u64) -> Result<(), Status> {
        Err(Status::INVALID_OPCODE)
    }
}
