//! A request's buffers, from its descriptor chain (virtio 1.2, section 2.7.5).
//!
//! `virtio-queue` can neither walk a chain again from its head, as a redone request needs, nor
//! tell one that loops from one that ends.

use std::ops::Range;

use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryError};

use super::memory::Memory;

/// Four times what the guest is told that it may use. It also ends a chain that loops.
const MAX_DESCRIPTORS: usize = 512;
const DESCRIPTOR: u32 = size_of::<Descriptor>() as u32;

/// The guest has broken the rules in a way that no status can tell it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Malformed(pub(super) &'static str);

impl From<GuestMemoryError> for Malformed {
    fn from(_: GuestMemoryError) -> Self {
        Self("an address is outside the guest's memory")
    }
}

impl From<virtio_queue::Error> for Malformed {
    fn from(_: virtio_queue::Error) -> Self {
        Self("the ring has an impossible index or address")
    }
}

#[derive(Clone, Copy)]
struct Piece {
    address: u64,
    /// The part of the buffer that lies there.
    start: usize,
    end: usize,
}

/// Pieces of the guest's memory, as one run of bytes.
#[derive(Default)]
pub(super) struct Buffer(Vec<Piece>);

impl Buffer {
    pub(super) fn len(&self) -> usize {
        self.0.last().map_or(0, |last| last.end)
    }

    pub(super) fn is_within(&self, memory: &Memory) -> bool {
        self.0.iter().all(|p| memory.check_range(GuestAddress(p.address), p.end - p.start))
    }

    pub(super) fn read(
        &self,
        memory: &Memory,
        at: usize,
        into: &mut [u8],
    ) -> Result<(), Malformed> {
        self.for_each_part(at, into.len(), |from, part| memory.read_slice(&mut into[part], from))
    }

    pub(super) fn write(&self, memory: &Memory, at: usize, data: &[u8]) -> Result<(), Malformed> {
        self.for_each_part(at, data.len(), |to, part| memory.write_slice(&data[part], to))
    }

    fn add(&mut self, descriptor: &Descriptor) {
        let (address, start) = (descriptor.addr().0, self.len());
        self.0.push(Piece { address, start, end: start + descriptor.len() as usize });
    }

    /// Calls `copy` with the address and the part of `0..bytes` of each piece from `offset` on.
    fn for_each_part(
        &self,
        offset: usize,
        bytes: usize,
        mut copy: impl FnMut(GuestAddress, Range<usize>) -> Result<(), GuestMemoryError>,
    ) -> Result<(), Malformed> {
        let mut done = 0;
        while done < bytes {
            let position = offset + done;
            let piece = self.0.get(self.0.partition_point(|piece| piece.end <= position));
            let piece = piece.ok_or(Malformed("a buffer is too short"))?;
            let end = bytes.min(piece.end - offset);
            let address = piece.address.saturating_add((position - piece.start) as u64);
            copy(GuestAddress(address), done..end)?;
            done = end;
        }
        Ok(())
    }
}

/// The descriptors are copied, so the guest cannot change them after the checks.
#[derive(Default)]
pub(super) struct Chain {
    pub(super) head: u16,
    pub(super) readable: Buffer,
    pub(super) writable: Buffer,
}

impl Chain {
    /// Follows `head` through a table of `entries` descriptors.
    pub(super) fn follow(
        &mut self,
        memory: &Memory,
        mut table: u64,
        mut entries: u32,
        head: u16,
    ) -> Result<(), Malformed> {
        self.head = head;
        self.readable.0.clear();
        self.writable.0.clear();
        let (mut index, mut is_indirect) = (u32::from(head), false);
        for _ in 0..MAX_DESCRIPTORS {
            if index >= entries {
                return Err(Malformed("a descriptor is outside its table"));
            }
            let address = GuestAddress(table.saturating_add((index * DESCRIPTOR).into()));
            let descriptor: Descriptor = memory.read_obj(address)?;
            if descriptor.refers_to_indirect_table() {
                if is_indirect || !descriptor.len().is_multiple_of(DESCRIPTOR) {
                    return Err(Malformed("an indirect table is nested or has an odd size"));
                }
                (table, entries) = (descriptor.addr().0, descriptor.len() / DESCRIPTOR);
                (index, is_indirect) = (0, true);
                continue;
            }
            match descriptor.is_write_only() {
                true => self.writable.add(&descriptor),
                false if self.writable.0.is_empty() => self.readable.add(&descriptor),
                false => return Err(Malformed("a readable buffer follows a writable one")),
            }
            if !descriptor.has_next() {
                // The last byte takes the status, without which a failure would pass for a success.
                let status = self.writable.len().checked_sub(1);
                let status = status.ok_or(Malformed("a request has no room for its status"))?;
                return self.writable.write(memory, status, &[u8::MAX]);
            }
            index = descriptor.next().into();
        }
        Err(Malformed("a descriptor chain loops or is too long"))
    }
}
