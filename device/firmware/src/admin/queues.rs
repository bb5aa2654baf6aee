//! Creating and deleting I/O queues, and shadow doorbells.

use flashrig_nvme::admin::{CreateCqCdw11, CreateSqCdw11, QueueCdw10};
use flashrig_nvme::{Command, Completion, Status};

use super::{Call, Outcome, Reply, require};
use crate::controller::MAX_QUEUE_ENTRIES;
use crate::service::Work;
use crate::transport::{NewQueue, QueueId};

fn queue_id(call: &Call) -> Result<QueueId, Status> {
    io_queue(call, QueueCdw10::from(call.command.cdw10).qid())
}

fn io_queue(call: &Call, id: QueueId) -> Result<QueueId, Status> {
    require((1..=call.firmware.profile.queues).contains(&id), Status::INVALID_QUEUE_ID)?;
    Ok(id)
}

/// `size` is that of an entry in CC, as a power of two. Simple hosts leave it at 0.
fn entries<Entry>(call: &Call, size: u8) -> Result<u32, Status> {
    require(size == 0 || 1 << size == size_of::<Entry>(), Status::INVALID_QUEUE_SIZE)?;
    let entries = u32::from(QueueCdw10::from(call.command.cdw10).qsize()) + 1;
    require((2..=MAX_QUEUE_ENTRIES).contains(&entries), Status::INVALID_QUEUE_SIZE)?;
    Ok(entries)
}

pub(super) fn create_completion(call: &mut Call) -> Outcome {
    let size = call.controller().configuration.iocqes();
    let (id, entries, address) =
        (queue_id(call)?, entries::<Completion>(call, size)?, call.command.prp1);
    let cdw11 = CreateCqCdw11::from(call.command.cdw11);
    // Without interrupts, the vector still serves the interrupt pointer.
    let vector = Some(cdw11.iv()).filter(|&vector| vector < call.firmware.profile.vectors());
    require(cdw11.pc(), Status::INVALID_FIELD)?;
    require(vector.is_some() || !cdw11.ien(), Status::INVALID_INTERRUPT_VECTOR)?;
    let queue = NewQueue::Completion { id, address, entries, vector, is_silent: !cdw11.ien() };
    call.controller().transport.create_queue(queue).map(|()| Reply::Done(0))
}

pub(super) fn create_submission(call: &mut Call) -> Outcome {
    let size = call.controller().configuration.iosqes();
    let (id, entries, address) =
        (queue_id(call)?, entries::<Command>(call, size)?, call.command.prp1);
    let cdw11 = CreateSqCdw11::from(call.command.cdw11);
    require(cdw11.pc(), Status::INVALID_FIELD)?;
    io_queue(call, cdw11.cqid())?;
    let queue = NewQueue::Submission { id, address, entries, completion_queue: cdw11.cqid() };
    call.controller().transport.create_queue(queue)?;
    call.controller().arbiter.queue_created(id, cdw11.qprio());
    Ok(Reply::Done(0))
}

/// Commands in service complete first. Those still in the queue are dropped.
pub(super) fn delete_submission(call: &mut Call) -> Outcome {
    let id = queue_id(call)?;
    call.controller().transport.close_submission_queue(id)?;
    Ok(Reply::Later(Work::DeleteQueue(id)))
}

pub(super) fn delete_completion(call: &mut Call) -> Outcome {
    let id = queue_id(call)?;
    call.controller().transport.delete_completion_queue(id)?;
    call.controller().interrupts.forget_pointer(id);
    Ok(Reply::Done(0))
}

pub(super) fn shadow_doorbells(call: &mut Call) -> Outcome {
    let (doorbells, events) = (call.command.prp1, call.command.prp2);
    call.controller().transport.shadow_doorbells(doorbells, events).map(|()| Reply::Done(0))
}
