//! One connection, which is one queue. It never waits for its socket.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use flashrig_firmware::MAX_TRANSFER;
use flashrig_nvme::tcp::{
    Digests, Framing, Initialize, Pdu, PduType, Reassembly, Terminate, Transfer,
};
use flashrig_nvme::{Command, Completion, SglKind, Status};

use crate::{Completed, Error, Tag};

pub(super) const PATIENCE: Duration = Duration::from_secs(30);
/// In one system call.
const MOST_INSERTS: usize = 16;

#[derive(Clone, Default)]
pub(super) struct Slot {
    pub(super) buffer: Vec<u8>,
    /// Its command and the bytes that it moves, while it is in flight.
    flight: Option<(Command, usize)>,
    is_damaged: bool,
}

/// All of a queue but its input.
pub(super) struct Commands {
    pub(super) slots: Vec<Slot>,
    pub(super) completed: VecDeque<Completed>,
    /// The most bytes that go with their command.
    pub(super) in_capsule: usize,
    /// The most bytes in a data PDU; none until the target has said.
    pub(super) max_data: Option<usize>,
    framing: Framing,
    output: Vec<u8>,
    /// Data that an R2T has asked for is sent from its buffer: before which byte of the output, and
    /// which bytes of which tag.
    inserts: VecDeque<(usize, Tag, Range<usize>)>,
}

pub(super) struct Queue {
    pub(super) commands: Commands,
    socket: TcpStream,
    input: Reassembly,
    /// How much of the output has gone.
    sent: usize,
}

fn lost(cause: io::Error) -> Error {
    Error::Connection(cause.to_string())
}

fn broke(how: impl std::fmt::Debug) -> Error {
    Error::Controller(format!("broke the NVMe/TCP protocol: {how:?}"))
}

/// None if the socket is not ready.
fn attempt<T>(outcome: io::Result<T>) -> Result<Option<T>, Error> {
    match outcome {
        Err(e) if matches!(e.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(None),
        outcome => outcome.map(Some).map_err(lost),
    }
}

impl Queue {
    /// Opens a connection, and queues its ICReq.
    pub(super) fn open(to: SocketAddr, digests: Digests, slots: Vec<Slot>) -> Result<Self, Error> {
        let socket = TcpStream::connect_timeout(&to, PATIENCE).map_err(lost)?;
        socket.set_nodelay(true).and_then(|()| socket.set_nonblocking(true)).map_err(lost)?;
        let (mut request, mut output) = (Initialize::default(), Vec::new());
        request.dgst = digests.into();
        let framing = Framing::default();
        framing.encode(&mut output, (PduType::IC_REQ, false), &request, &[]);
        // Every target takes this much with a fabrics or admin command.
        let (completed, in_capsule) = (VecDeque::new(), 8192);
        let commands = Commands {
            slots,
            completed,
            in_capsule,
            max_data: None,
            framing,
            output,
            inserts: VecDeque::new(),
        };
        Ok(Self { commands, socket, input: Reassembly::new(MAX_TRANSFER), sent: 0 })
    }

    /// The socket, if there is nothing to do until it is readable.
    pub(super) fn awaits_input(&self) -> Option<BorrowedFd<'_>> {
        let Commands { output, inserts, completed, .. } = &self.commands;
        (output.is_empty() && inserts.is_empty() && completed.is_empty())
            .then(|| self.socket.as_fd())
    }

    /// Sends and receives what the socket allows.
    pub(super) fn exchange(&mut self) -> Result<(), Error> {
        if !self.commands.output.is_empty() || !self.commands.inserts.is_empty() {
            self.send()?;
        }
        if attempt(self.input.fill(&self.socket))?.is_some() {
            while let Some(pdu) = self.input.take(self.commands.framing).map_err(broke)? {
                self.commands.handle(&pdu)?;
            }
        }
        Ok(())
    }

    fn send(&mut self) -> Result<(), Error> {
        let Commands { output, inserts, slots, .. } = &mut self.commands;
        let (mut parts, mut from) = ([IoSlice::new(&[]); 2 * MOST_INSERTS + 1], self.sent);
        for (pair, (at, tag, range)) in parts.chunks_exact_mut(2).zip(&*inserts) {
            pair[0] = IoSlice::new(&output[std::mem::replace(&mut from, *at)..*at]);
            pair[1] = IoSlice::new(&slots[usize::from(*tag)].buffer[range.clone()]);
        }
        let last = 2 * inserts.len().min(MOST_INSERTS);
        let end = inserts.get(MOST_INSERTS).map_or(output.len(), |&(at, ..)| at);
        parts[last] = IoSlice::new(&output[from..end]);
        let mut left = attempt(self.socket.write_vectored(&parts[..=last]))?.unwrap_or(0);

        while let Some((at, _, range)) = inserts.front_mut().filter(|it| self.sent + left > it.0) {
            left -= *at - std::mem::replace(&mut self.sent, *at);
            let taken = left.min(range.len());
            (left, range.start) = (left - taken, range.start + taken);
            if range.start == range.end {
                inserts.pop_front();
            }
        }
        self.sent += left;
        if self.sent >= output.len() / 2 {
            inserts.iter_mut().for_each(|(at, ..)| *at -= self.sent);
            output.drain(..std::mem::take(&mut self.sent));
        }
        Ok(())
    }
}

impl Commands {
    /// `sends` says which way the data goes, which a fabrics command's opcode does not.
    pub(super) fn submit(&mut self, tag: Tag, mut command: Command, bytes: usize, sends: bool) {
        let slot = &mut self.slots[usize::from(tag)];
        assert!(bytes <= slot.buffer.len(), "the transfer is larger than its buffer");
        assert!(slot.flight.is_none(), "tag {tag} is in use");
        let (kind, data) = match sends && (1..=self.in_capsule).contains(&bytes) {
            true => (SglKind::IN_CAPSULE, &slot.buffer[..bytes]),
            false => (SglKind::TRANSPORT, &[][..]),
        };
        command.cid = tag;
        command.set_sgl(kind, bytes as u32);
        self.framing.encode(&mut self.output, (PduType::CAPSULE_CMD, false), &command, data);
        (slot.flight, slot.is_damaged) = (Some((command, bytes)), false);
    }

    fn handle(&mut self, pdu: &Pdu) -> Result<(), Error> {
        match (pdu.kind, self.max_data) {
            (PduType::C2H_TERM_REQ, _) => {
                let error = pdu.specific::<Terminate>().fes;
                Err(Error::Connection(format!("the target ended it with {error:?}")))
            }
            (PduType::IC_RESP, None) => {
                let response: Initialize = pdu.specific();
                if response.pfv != 0 || response.pda > 31 || response.limit == 0 {
                    return Err(broke(pdu.kind));
                }
                self.framing = Framing { digests: response.dgst.into(), alignment: response.pda };
                self.max_data = Some(response.limit as usize);
                Ok(())
            }
            (PduType::CAPSULE_RESP, Some(_)) => {
                let entry: Completion = pdu.specific();
                self.complete(entry.cid, entry.status(), entry.result)
            }
            (PduType::C2H_DATA | PduType::R2T, Some(max_data)) => self.transfer(pdu, max_data),
            _ => Err(broke(pdu.kind)),
        }
    }

    fn transfer(&mut self, pdu: &Pdu, max_data: usize) -> Result<(), Error> {
        let transfer: Transfer = pdu.specific();
        let slot =
            self.slots.get_mut(usize::from(transfer.cccid)).ok_or_else(|| broke(transfer))?;
        let (command, bytes) = slot.flight.ok_or_else(|| broke(transfer))?;
        let (start, length) = (transfer.offset as usize, transfer.length as usize);
        let part = slot.buffer[..bytes].get_mut(start..start + length);
        let part = part.ok_or_else(|| broke(transfer))?;
        if pdu.kind == PduType::R2T {
            for (index, data) in part.chunks(max_data).enumerate() {
                let done = index * max_data;
                let (offset, is_last) = ((start + done) as u32, done + data.len() == length);
                let header = Transfer { offset, length: data.len() as u32, ..transfer };
                let range = start + done..start + done + data.len();
                let place =
                    |out: &mut Vec<u8>| self.inserts.push_back((out.len(), transfer.cccid, range));
                let kind = (PduType::H2C_DATA, is_last);
                self.framing.encode_around(&mut self.output, kind, &header, data, place);
            }
            return Ok(());
        }
        if pdu.data.len() != length || !command.receives_data() {
            return Err(broke(transfer));
        }
        part.copy_from_slice(pdu.data);
        slot.is_damaged |= pdu.is_damaged;
        if pdu.flags.success() { self.complete(transfer.cccid, Status::SUCCESS, 0) } else { Ok(()) }
    }

    fn complete(&mut self, tag: Tag, mut status: Status, result: u64) -> Result<(), Error> {
        let slot = self.slots.get_mut(usize::from(tag)).filter(|slot| slot.flight.is_some());
        let unknown = || Error::Controller(format!("completed the unknown command {tag}"));
        let slot = slot.ok_or_else(unknown)?;
        slot.flight = None;
        if slot.is_damaged && status.is_success() {
            status = Status::TRANSIENT_TRANSPORT_ERROR;
        }
        self.completed.push_back(Completed { tag, status, result });
        Ok(())
    }
}
