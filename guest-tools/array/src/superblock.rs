//! The first page of each member. docs/ioda.md has its format.

use crc_fast::crc32_iscsi;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::layout::{Layout, RESERVED_PAGES, Set};
use crate::parity::Page;
use crate::{MAX_WIDTH, PAGE};

const MAGIC: [u8; 8] = *b"FRARRAY\0";
/// Version 1 has zeros in `journaled` and `unconfirmed`, which then mean the same.
const VERSION: u32 = 2;
const GENERATIONS: u64 = 1 << 63;
pub(crate) const MAX_CHUNK_PAGES: u32 = 256;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Superblock {
    magic: [u8; 8],
    version: u32,
    /// Of the whole page, with zero here.
    checksum: u32,
    pub(crate) identity: [u8; 16],
    /// Counts the times that the superblocks were written, modulo [`GENERATIONS`].
    generation: u64,
    rows: u64,
    /// From this row on, the stale members and unsynced parity cannot be relied on.
    pub(crate) repaired: u64,
    chunk_pages: u32,
    pub(crate) missing: Set,
    pub(crate) stale: Set,
    width: u8,
    parity: u8,
    pub(crate) index: u8,
    flags: u8,
    /// The members that log every write in a journal.
    pub(crate) journaled: Set,
    /// How many of the generations just before this one may not have reached every member.
    unconfirmed: u32,
}

impl Superblock {
    /// The array was running, so any row may be half written.
    pub(crate) const IN_USE: u8 = 1;
    pub(crate) const UNSYNCED: u8 = 2;

    pub(crate) fn new(layout: Layout) -> Self {
        Self {
            magic: MAGIC,
            version: VERSION,
            identity: fastrand::u128(..).to_le_bytes(),
            rows: layout.rows,
            repaired: layout.rows,
            chunk_pages: layout.chunk_pages,
            width: layout.width as u8,
            parity: layout.parity as u8,
            ..Self::new_zeroed()
        }
    }

    pub(crate) fn layout(&self) -> Layout {
        let (width, parity) = (self.width.into(), self.parity.into());
        Layout { width, parity, chunk_pages: self.chunk_pages, rows: self.rows }
    }

    pub(crate) fn advance(&mut self) {
        (self.version, self.generation) = (VERSION, (self.generation + 1) % GENERATIONS);
    }

    /// Before the first generation of a start: a member that is up to date has this older one.
    pub(crate) fn continue_from(&mut self, oldest: &Self) {
        self.unconfirmed = self.since(oldest).try_into().unwrap_or(u32::MAX);
    }

    /// Every member that is there has this generation.
    pub(crate) fn reached_all(&mut self) {
        self.unconfirmed = 0;
    }

    /// Whether `other` is so old that it lacks a generation which has reached all members.
    pub(crate) fn has_outdated(&self, other: &Self) -> bool {
        self.since(other) > u64::from(self.unconfirmed) + 1
    }

    /// Whether it says that the member with `other` is missing or stale, and that member has not
    /// been brought back since.
    pub(crate) fn has_left_out(&self, other: &Self) -> bool {
        let (member, lead) = (1 << other.index, other.since(self));
        // A member that comes back is stale for a generation at least.
        let has_skipped_rebuild = lead == 1 && self.missing & !other.stale & member != 0;
        let is_recent = lead <= other.unconfirmed.into() || lead > self.since(other);
        has_skipped_rebuild || is_recent && (self.missing | self.stale) & member != 0
    }

    /// How many generations it has come after `other`.
    pub(crate) fn since(&self, other: &Self) -> u64 {
        self.generation.wrapping_sub(other.generation) % GENERATIONS
    }

    pub(crate) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub(crate) fn set(&mut self, flag: u8, is_set: bool) {
        self.flags = self.flags & !flag | if is_set { flag } else { 0 };
    }

    pub(crate) fn page_of(self, index: usize) -> Page {
        let (mut own, mut page) = (Self { index: index as u8, checksum: 0, ..self }, Page::ZERO);
        own.write_to_prefix(&mut page.0).expect("it fits");
        own.checksum = crc32_iscsi(&page.0);
        own.write_to_prefix(&mut page.0).expect("it fits");
        page
    }

    /// None if the page is no superblock. An error says what is wrong with one, on a drive of so
    /// many bytes.
    pub(crate) fn read(page: &Page, capacity: u64) -> Result<Option<Self>, String> {
        let (this, _) = Self::read_from_prefix(&page.0).expect("it fits");
        if this.magic != MAGIC {
            return Ok(None);
        } else if !(1..=VERSION).contains(&this.version) {
            let version = this.version;
            return Err(format!("its superblock has version {version}; use a later flashrig"));
        }
        let layout = this.layout();
        let is_sound = this.page_of(this.index.into()) == *page
            && (1..=2).contains(&layout.parity)
            && (layout.parity + 2..=MAX_WIDTH).contains(&layout.width)
            && usize::from(this.index) < layout.width
            && (this.missing | this.stale | this.journaled) & !layout.all() == 0
            && this.chunk_pages.is_power_of_two()
            && this.chunk_pages <= MAX_CHUNK_PAGES
            && this.rows > 0
            && this.rows.is_multiple_of(this.chunk_pages.into())
            && this.repaired <= this.rows
            && this.generation < GENERATIONS;
        if !is_sound {
            return Err("its superblock is damaged; leave the drive out, or erase it".into());
        } else if this.rows > (capacity / PAGE as u64).saturating_sub(RESERVED_PAGES) {
            return Err("it is smaller than its superblock says".into());
        }
        Ok(Some(this))
    }
}
