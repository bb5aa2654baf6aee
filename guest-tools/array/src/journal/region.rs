//! A journal's bytes in a member's Persistent Memory Region: a header, the commit mark, and cells
//! of a descriptor and a page each. docs/ioda.md has the format.
//!
//! The server may die between any two writes, and another program may have written anything here.

use crc_fast::crc32_iscsi;
use flashrig_drive::Pmr;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::PAGE;
use crate::parity::Page;
use crate::superblock::Superblock;

const MAGIC: [u8; 8] = *b"FRJOURN\0";
const VERSION: u32 = 1;
const COMMIT_MARK: u64 = 64;
const DESCRIPTORS: u64 = 128;
const DESCRIPTOR: u64 = size_of::<Descriptor>() as u64;
/// In the place of a sequence number. It is not zero, so that an erased table counts as damaged.
const FREE: u64 = u64::from_le_bytes(*b"freecell");
const LEAST_BYTES: u64 = 64 << 10;
const MOST_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: u32,
    cells: u32,
    identity: [u8; 16],
    index: u32,
    checksum: u32,
}

impl Header {
    fn new(identity: [u8; 16], index: usize, cells: u32) -> Self {
        let index = index as u32;
        let header = Self { magic: MAGIC, version: VERSION, cells, identity, index, checksum: 0 };
        Self { checksum: crc32_iscsi(header.as_bytes()), ..header }
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Descriptor {
    sequence: u64,
    row: u64,
    zeroed_rows: u32,
    checksum: u32,
}

impl Descriptor {
    fn new(sequence: u64, row: u64, change: Change) -> Self {
        let (zeroed_rows, checksum) = match change {
            Change::Page(page) => (0, crc32_iscsi(&page.0)),
            Change::Zeroes(rows) => (rows, 0),
        };
        let descriptor = Self { sequence, row, zeroed_rows, checksum };
        Self { checksum: crc32_iscsi(descriptor.as_bytes()), ..descriptor }
    }
}

/// The sequence number with 16 bits of its checksum, so that one atomic write holds both.
fn commit_mark(sequence: u64) -> u64 {
    sequence << 16 | u64::from(crc32_iscsi(sequence.as_bytes()) as u16)
}

/// What a member is to hold at a row.
#[derive(Clone, Copy)]
pub(crate) enum Change<'a> {
    Page(&'a Page),
    /// Zeros, in this number of rows from that one.
    Zeroes(u32),
}

/// A cell that was found in use.
pub(crate) struct Found {
    pub(super) cell: u32,
    pub(super) sequence: u64,
    pub(super) row: u64,
    zeroed_rows: u32,
    page: Page,
}

impl Found {
    pub(super) fn change(&self) -> Change<'_> {
        if self.zeroed_rows == 0 {
            Change::Page(&self.page)
        } else {
            Change::Zeroes(self.zeroed_rows)
        }
    }
}

/// What a journal held when the array started.
pub(crate) struct Contents {
    /// The last transaction that this member knows to be in all the journals that it concerns.
    pub(crate) committed: u64,
    pub(super) cells: Vec<Found>,
}

pub(super) struct Region {
    pmr: Box<dyn Pmr>,
    /// As it was last read or written.
    header: Header,
}

fn descriptor_at(cell: u32) -> u64 {
    DESCRIPTORS + u64::from(cell) * DESCRIPTOR
}

impl Region {
    /// Writes nothing. An error says why the region cannot hold a journal.
    pub(super) fn open(pmr: Box<dyn Pmr>, overwrites: bool) -> Result<Self, String> {
        if pmr.size() < LEAST_BYTES {
            return Err("its PMR is too small; give it a pmr.size of 64KiB or more".into());
        }
        let mut this = Self { pmr, header: Header::new_zeroed() };
        this.header = this.read(0);
        let mut pages = (0..this.bytes()).step_by(PAGE);
        let is_zero = |offset| this.read::<[u8; PAGE]>(offset) == Page::ZERO.0;
        if overwrites || this.header.magic == MAGIC || pages.all(is_zero) {
            return Ok(this);
        }
        Err("its PMR holds other data, which --force overwrites".into())
    }

    fn read<T: FromBytes + IntoBytes>(&self, offset: u64) -> T {
        let mut value = T::new_zeroed();
        self.pmr.read(offset, value.as_mut_bytes());
        value
    }

    fn bytes(&self) -> u64 {
        self.pmr.size().min(MOST_BYTES)
    }

    /// One page is set aside for aligning the others.
    fn most_cells(&self) -> u32 {
        ((self.bytes() - DESCRIPTORS - PAGE as u64) / (DESCRIPTOR + PAGE as u64)) as u32
    }

    pub(super) fn cells(&self) -> u32 {
        self.header.cells
    }

    fn page_at(&self, cell: u32) -> u64 {
        descriptor_at(self.cells()).next_multiple_of(PAGE as u64) + u64::from(cell) * PAGE as u64
    }

    /// None unless it holds a sound journal of this member of this array.
    pub(super) fn load(&self, array: &Superblock, index: usize) -> Option<Contents> {
        let mark: u64 = self.read(COMMIT_MARK);
        if self.header != Header::new(array.identity, index, self.cells())
            || self.cells() > self.most_cells()
            || mark != commit_mark(mark >> 16)
        {
            return None;
        }
        let mut cells = Vec::new();
        for cell in 0..self.cells() {
            let stored @ Descriptor { sequence, row, zeroed_rows, .. } =
                self.read(descriptor_at(cell));
            if sequence == FREE {
                continue;
            }
            let page = Page(self.read(self.page_at(cell)));
            let found = Found { cell, sequence, row, zeroed_rows, page };
            if stored.checksum != Descriptor::new(sequence, row, found.change()).checksum
                || row.checked_add(zeroed_rows.max(1).into())? > array.layout().rows
                || zeroed_rows > crate::requests::MOST_CLEARED_ROWS as u32
            {
                return None;
            }
            cells.push(found);
        }
        Some(Contents { committed: mark >> 16, cells })
    }

    /// Makes an empty journal. One that is this member's already stays sound at every step.
    pub(super) fn format(&mut self, array: &Superblock, index: usize) {
        let header = Header::new(array.identity, index, self.most_cells());
        if self.header != header {
            self.pmr.write(0, Header { magic: MAGIC, ..Header::new_zeroed() }.as_bytes());
        }
        (0..header.cells).for_each(|cell| self.free(cell));
        self.commit(0);
        self.pmr.write(0, header.as_bytes());
        self.header = header;
    }

    /// Whether the writes so far have reached it, and no other program has taken it over.
    pub(super) fn is_intact(&self) -> bool {
        self.read::<Header>(0) == self.header
    }

    /// Fills a free cell. The sequence number goes last, since it puts the cell in use.
    pub(super) fn fill(&mut self, cell: u32, sequence: u64, row: u64, change: Change) {
        if let Change::Page(page) = change {
            self.pmr.write(self.page_at(cell), &page.0);
        }
        let descriptor = Descriptor::new(sequence, row, change);
        let (first, rest) = descriptor.as_bytes().split_at(size_of_val(&sequence));
        self.pmr.write(descriptor_at(cell) + first.len() as u64, rest);
        self.pmr.write(descriptor_at(cell), first);
    }

    pub(super) fn free(&mut self, cell: u32) {
        self.pmr.write(descriptor_at(cell), FREE.as_bytes());
    }

    pub(super) fn commit(&mut self, sequence: u64) {
        self.pmr.write(COMMIT_MARK, commit_mark(sequence).as_bytes());
    }
}
