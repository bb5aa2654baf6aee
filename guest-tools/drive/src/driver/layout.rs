//! Where the driver keeps its queues, lists and buffers.

use std::fs::File;

use flashrig_firmware::{MAX_TRANSFER, SharedMemory};
use flashrig_nvme::{Command, Completion, MEMORY_PAGE};
use rustix::fs::{MemfdFlags, memfd_create};

use crate::{Error, Tag};

pub(super) const PAGE: u64 = MEMORY_PAGE as u64;

// A page each. The first stays unused, so that no valid address is zero.
pub(super) const ADMIN_SUBMISSIONS: u64 = PAGE;
pub(super) const ADMIN_COMPLETIONS: u64 = 2 * PAGE;
pub(super) const ADMIN_DATA: u64 = 3 * PAGE;
pub(super) const SHADOW_DOORBELLS: u64 = 4 * PAGE;
pub(super) const EVENT_INDEXES: u64 = 5 * PAGE;
pub(super) const SUBMISSIONS: u64 = 6 * PAGE;

const MAX_DEPTH: u16 = 4096;

/// How much a host keeps in flight.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub(crate) depth: u16,
    pub(crate) buffer_bytes: usize,
}

impl Shape {
    /// Up to `depth` commands, each with a buffer of `buffer_bytes`.
    pub fn new(depth: u16, buffer_bytes: usize) -> Self {
        Self { depth, buffer_bytes }
    }

    pub(crate) fn check(self) -> Result<(), Error> {
        if !(1..=MAX_DEPTH).contains(&self.depth) || self.buffer_bytes > MAX_TRANSFER {
            let message =
                format!("the depth must be 1 to {MAX_DEPTH}, and a transfer 1 MiB at most");
            return Err(Error::Shape(message));
        }
        Ok(())
    }

    /// The memory to share with the device, on which a bus address is an offset.
    pub(crate) fn allocate(self) -> Result<(File, SharedMemory), Error> {
        self.check()?;
        let allocate = || {
            let file = File::from(memfd_create("flashrig-dma", MemfdFlags::CLOEXEC)?);
            file.set_len(self.bytes())?;
            SharedMemory::map(&file, 0, self.bytes(), true).map(|memory| (file, memory))
        };
        allocate().map_err(Error::Memory)
    }

    pub(crate) fn bytes(self) -> u64 {
        self.buffer(self.depth)
    }

    /// Roomy, so that completions can be announced in batches, and the ends of a queue stay clear
    /// of the event indexes that follow them.
    pub(super) fn entries(self) -> u32 {
        u32::from(self.depth) * 2 + 128
    }

    pub(super) fn completions(self) -> u64 {
        SUBMISSIONS + self.queue_bytes::<Command>()
    }

    /// A tag's PRP list, which never changes.
    pub(super) fn list(self, tag: Tag) -> u64 {
        let stride = if self.buffer_pages() > 2 { PAGE } else { 0 };
        self.completions() + self.queue_bytes::<Completion>() + u64::from(tag) * stride
    }

    pub(super) fn buffer(self, tag: Tag) -> u64 {
        self.list(self.depth) + u64::from(tag) * self.buffer_pages() * PAGE
    }

    pub(super) fn buffer_pages(self) -> u64 {
        self.buffer_bytes.div_ceil(MEMORY_PAGE) as u64
    }

    fn queue_bytes<Entry>(self) -> u64 {
        (u64::from(self.entries()) * size_of::<Entry>() as u64).next_multiple_of(PAGE)
    }
}
