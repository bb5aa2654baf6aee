//! One connection's queue, which its thread fills and the runner empties.
//!
//! Commands leave in the order in which they came, so one that waits for its data holds up those
//! behind it. Data is asked for in the same order, as far as the budget reaches.

use std::collections::VecDeque;
use std::mem::offset_of;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use flashrig_firmware::{Firmware, QueueId};
use flashrig_nvme::tcp::{FatalError, Fault, Framing, Header, Pdu, PduType, Transfer};
use flashrig_nvme::{Completion, CompletionStatus, Status};

use super::capsule::Capsule;
use super::outbox::Outbox;
use super::{BUDGET, lock};

const LARGEST_KEPT: usize = 128 << 10;

/// How a command went: its result, or its status and result.
pub(super) type Answer = Result<u64, (Status, u64)>;

#[derive(Default)]
struct Line {
    /// Each with the bytes that an R2T has asked for.
    waiting: VecDeque<(Capsule, usize)>,
    /// How many of them, from the front, need no further R2T.
    asked: usize,
    asked_bytes: usize,
    /// The transfer tag of the front one. Tags count up along the line.
    first_tag: u16,
    spare_buffers: Vec<Vec<u8>>,
    /// Those of transfers by R2T. Freeing them would cost their next user its page faults.
    large_buffers: Vec<Vec<u8>>,
    requests: Vec<u8>,
}

pub(super) struct Queue {
    pub(super) id: QueueId,
    pub(super) outbox: Arc<Outbox>,
    framing: Framing,
    entries: u32,
    head: AtomicU32,
    line: Mutex<Line>,
    /// One more than the buffer size of the front command, or 0 if none is ready. The runner polls
    /// this in place of the lock.
    front: AtomicUsize,
}

impl Queue {
    pub(super) fn new(id: QueueId, entries: u32, outbox: Arc<Outbox>, framing: Framing) -> Self {
        let (head, line, front) = Default::default();
        Self { id, outbox, framing, entries, head, line, front }
    }

    /// Lines a command up.
    pub(super) fn push(&self, pdu: &Pdu) -> Result<(), Fault> {
        let mut line = lock(&self.line);
        if line.waiting.len() >= self.entries as usize {
            return Err(FatalError::SEQUENCE_ERROR.into());
        }
        let buffer = line.spare_buffers.pop().unwrap_or_default();
        line.waiting.push_back((Capsule::new(pdu, buffer), 0));
        self.update(&mut line);
        Ok(())
    }

    /// Takes data that an R2T has asked for.
    pub(super) fn add_data(&self, pdu: &Pdu) -> Result<(), Fault> {
        let transfer: Transfer = pdu.specific();
        let wrong = |offset| Err(Fault::field(size_of::<Header>() + offset));
        let line = &mut *lock(&self.line);
        let place = usize::from(transfer.ttag.wrapping_sub(line.first_tag));
        let entry = line.waiting.get_mut(place);
        let Some((capsule, asked)) = entry.filter(|(c, asked)| *asked > 0 && c.lacks_data()) else {
            return wrong(offset_of!(Transfer, ttag));
        };
        if transfer.cccid != capsule.command.cid {
            return wrong(offset_of!(Transfer, cccid));
        }
        if transfer.length as usize != pdu.data.len() || pdu.data.is_empty() {
            return wrong(offset_of!(Transfer, length));
        }
        let received = capsule.data.len();
        if transfer.offset as usize != received || pdu.data.len() > *asked - received {
            return Err(FatalError::DATA_OUT_OF_RANGE.into());
        }
        if received == 0
            && let Some(large) = line.large_buffers.pop()
        {
            capsule.data = large;
        }
        capsule.data.reserve_exact(*asked - received);
        capsule.data.extend_from_slice(pdu.data);
        if pdu.is_damaged {
            capsule.defect = Some(Status::TRANSIENT_TRANSPORT_ERROR);
        }
        self.update(line);
        Ok(())
    }

    /// Takes back the buffer of a command that was too large for its capsule.
    pub(super) fn recycle(&self, mut buffer: Vec<u8>) {
        let large_buffers = &mut lock(&self.line).large_buffers;
        if buffer.capacity() <= LARGEST_KEPT && large_buffers.len() < BUDGET / LARGEST_KEPT {
            buffer.clear();
            large_buffers.push(buffer);
        }
    }

    /// The buffer size of the next command, if it has all its data.
    #[inline]
    pub(super) fn ready(&self) -> Option<usize> {
        self.front.load(Ordering::Acquire).checked_sub(1)
    }

    /// Takes the command that is [ready](Self::ready), in exchange for a used buffer.
    pub(super) fn pop(&self, spare: Vec<u8>) -> Option<Capsule> {
        let mut line = lock(&self.line);
        let (capsule, asked) = line.waiting.pop_front()?;
        (line.asked, line.asked_bytes) = (line.asked - 1, line.asked_bytes - asked);
        line.first_tag = line.first_tag.wrapping_add(1);
        if spare.capacity() <= Firmware::IN_CAPSULE_BYTES {
            line.spare_buffers.push(spare);
        }
        self.update(&mut line);
        self.advance_head();
        Some(capsule)
    }

    /// Sends the R2Ts that the budget allows, and shows the runner the front of the line.
    fn update(&self, line: &mut Line) {
        while let Some((capsule, asked)) = line.waiting.get_mut(line.asked) {
            if capsule.lacks_data() {
                if line.asked_bytes + capsule.length > BUDGET {
                    break;
                }
                *asked = capsule.length;
                line.asked_bytes += capsule.length;
                let request = Transfer {
                    cccid: capsule.command.cid,
                    ttag: line.first_tag.wrapping_add(line.asked as u16),
                    length: capsule.length as u32,
                    ..Transfer::default()
                };
                self.framing.encode(&mut line.requests, (PduType::R2T, false), &request, &[]);
            }
            line.asked += 1;
        }
        if !line.requests.is_empty() {
            self.outbox.send(&mut line.requests);
        }
        let front = line.waiting.front().filter(|(capsule, _)| !capsule.lacks_data());
        self.front.store(front.map_or(0, |(capsule, _)| capsule.length + 1), Ordering::Release);
    }

    /// Counts a command as taken from the host's submission queue.
    pub(super) fn advance_head(&self) {
        let next = |head| Some((head + 1) % self.entries);
        let _ = self.head.fetch_update(Ordering::Relaxed, Ordering::Relaxed, next);
    }

    /// Appends the PDUs that end a command. Only one that succeeded returns its data.
    pub(super) fn encode_answer(&self, out: &mut Vec<u8>, cid: u16, answer: Answer, data: &[u8]) {
        if answer.is_ok() && !data.is_empty() {
            let transfer = Transfer { cccid: cid, length: data.len() as u32, ..Default::default() };
            self.framing.encode(out, (PduType::C2H_DATA, true), &transfer, data);
        }
        let (status, result) = answer.map_or_else(|error| error, |value| (Status::SUCCESS, value));
        let status = CompletionStatus::new().with_status(status.0).into();
        let sq_head = self.head.load(Ordering::Relaxed) as u16;
        let completion = Completion { result, sq_head, sq_id: self.id, cid, status };
        self.framing.encode(out, (PduType::CAPSULE_RESP, false), &completion, &[]);
    }

    /// Ends a command that the firmware never sees.
    pub(super) fn answer(&self, cid: u16, answer: Answer, data: &[u8]) {
        let mut pdus = Vec::new();
        self.advance_head();
        self.encode_answer(&mut pdus, cid, answer, data);
        self.outbox.send(&mut pdus);
    }
}
