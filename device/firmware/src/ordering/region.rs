//! The log's bytes in the PMR: a header, a record for each stream, and a ring of entries.
//!
//! A process may die between any two stores, and a host may have written anything here.

use std::mem::offset_of;

use crc_fast::crc32_iscsi;
use flashrig_nvme::ordering::Entry;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::pcie::{Bus, SharedMemory};
use crate::pmr::Pmr;

const MAGIC: [u8; 8] = *b"frorder\n";
const VERSION: u32 = 1;
const MOST_STREAMS: u64 = 1024;
/// More would only make the scan at power-on longer.
const MOST_BYTES: u64 = 2 << 20;
const ENTRY: u64 = size_of::<Entry>() as u64;
const RECORD: u64 = size_of::<Record>() as u64;
const INSIDE: &str = "the log lies within the region";

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: u32,
    streams: u32,
    slots: u32,
    checksum: u32,
    /// These two change, each by one store, and any value is sound.
    owner: u32,
    lease: u32,
}

impl Header {
    fn own_checksum(&self) -> u32 {
        crc32_iscsi(&self.as_bytes()[..offset_of!(Self, checksum)])
    }
}

/// Two copies of a stream's settled group, each with its checksum.
type Record = [[u32; 2]; 2];

fn record(stream: u16, settled: u32) -> [u32; 2] {
    [settled, crc32_iscsi([stream.into(), settled].as_bytes())]
}

/// An entry's check is this until its data is durable, and then its complement.
fn checksum(entry: &Entry) -> u32 {
    crc32_iscsi(&entry.as_bytes()[..offset_of!(Entry, check)])
}

pub(super) enum Slot {
    Empty,
    Torn,
    Used { entry: Entry, is_persisted: bool },
}

pub(super) struct Region {
    memory: SharedMemory,
    pub(super) streams: u16,
    pub(super) slots: u32,
}

impl Region {
    /// Whether the PMR starts as a log does, sound or not.
    pub(super) fn is_in(pmr: &Pmr) -> bool {
        read::<[u8; 8]>(pmr.memory(), 0) == MAGIC
    }

    /// The log that fills so many bytes, or as many as it may.
    fn filling(pmr: &Pmr, bytes: u64) -> Self {
        let bytes = bytes.min(MOST_BYTES);
        let streams = (bytes / 128).min(MOST_STREAMS) as u16;
        let slots = ((bytes - Self::record_at(streams)) / ENTRY) as u32;
        Self { memory: pmr.memory().clone(), streams, slots }
    }

    /// None unless the header is sound, and made for a PMR of this size or of a smaller one.
    pub(super) fn open(pmr: &Pmr) -> Option<Self> {
        let header: Header = read(pmr.memory(), 0);
        let is_sound = (header.magic, header.version) == (MAGIC, VERSION)
            && header.checksum == header.own_checksum();
        let mut regions = (12..=pmr.size().ilog2()).map(|power| Self::filling(pmr, 1 << power));
        regions
            .find(|it| is_sound && (it.streams.into(), it.slots) == (header.streams, header.slots))
    }

    /// Makes an empty log. One that was there stays sound, wherever this is cut short.
    pub(super) fn format(pmr: &Pmr) -> Self {
        let region = Self::open(pmr).unwrap_or_else(|| Self::filling(pmr, pmr.size()));
        (0..region.slots).for_each(|slot| region.clear(slot));
        (0..region.streams).for_each(|stream| region.set_settled(stream, 0));
        let (streams, slots) = (region.streams.into(), region.slots);
        let mut header =
            Header { magic: MAGIC, version: VERSION, streams, slots, ..Header::new_zeroed() };
        header.checksum = header.own_checksum();
        region.write(0, &header.as_bytes()[..offset_of!(Header, owner)]);
        region
    }

    pub(super) fn owner(&self) -> u32 {
        read::<Header>(&self.memory, 0).owner
    }

    /// Returns the owner, who is new if `takes_over`, and the next lease.
    pub(super) fn grant(&self, takes_over: bool) -> (u32, u8) {
        let Header { owner, lease, .. } = read(&self.memory, 0);
        let (owner, lease) = (owner.wrapping_add(takes_over.into()).max(1), lease.wrapping_add(1));
        self.store(offset_of!(Header, owner) as u64, owner);
        self.store(offset_of!(Header, lease) as u64, lease);
        (owner, lease as u8)
    }

    /// None if both copies are damaged.
    pub(super) fn settled(&self, stream: u16) -> Option<u32> {
        let copies: Record = read(&self.memory, Self::record_at(stream));
        copies.iter().filter(|&&copy| copy == record(stream, copy[0])).map(|copy| copy[0]).max()
    }

    pub(super) fn set_settled(&self, stream: u16, settled: u32) {
        let words = [record(stream, settled); 2];
        for (index, &word) in (0..).zip(words.as_flattened()) {
            self.store(Self::record_at(stream) + 4 * index, word);
        }
    }

    pub(super) fn slot(&self, slot: u32) -> Slot {
        let entry: Entry = read(&self.memory, self.slot_at(slot));
        if entry.as_bytes() == [0; ENTRY as usize] {
            return Slot::Empty;
        }
        let is_possible = entry.stream < self.streams
            && (1..=entry.end).contains(&entry.start)
            && !entry.flags().persisted();
        match entry.check ^ checksum(&entry) {
            difference @ (0 | u32::MAX) if is_possible => {
                Slot::Used { entry: Entry { check: 0, ..entry }, is_persisted: difference != 0 }
            }
            _ => Slot::Torn,
        }
    }

    pub(super) fn put(&self, slot: u32, entry: &Entry) {
        self.write(self.slot_at(slot), Entry { check: checksum(entry), ..*entry }.as_bytes());
    }

    pub(super) fn set_persisted(&self, slot: u32, entry: &Entry, is_persisted: bool) {
        let check = if is_persisted { !checksum(entry) } else { checksum(entry) };
        self.store(self.slot_at(slot) + offset_of!(Entry, check) as u64, check);
    }

    pub(super) fn clear(&self, slot: u32) {
        self.write(self.slot_at(slot), &[0; ENTRY as usize]);
    }

    fn record_at(stream: u16) -> u64 {
        size_of::<Header>() as u64 + u64::from(stream) * RECORD
    }

    fn slot_at(&self, slot: u32) -> u64 {
        Self::record_at(self.streams) + u64::from(slot) * ENTRY
    }

    fn write(&self, offset: u64, bytes: &[u8]) {
        self.memory.write(offset, bytes).expect(INSIDE);
    }

    fn store(&self, offset: u64, word: u32) {
        self.memory.store(offset, word).expect(INSIDE);
    }
}

fn read<T: FromBytes + IntoBytes>(memory: &SharedMemory, offset: u64) -> T {
    let mut value = T::new_zeroed();
    memory.read(offset, value.as_mut_bytes()).expect(INSIDE);
    value
}
