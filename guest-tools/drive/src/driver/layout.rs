//! Where the driver keeps its queues, lists and buffers.

use flashrig_firmware::MAX_TRANSFER;
use flashrig_nvme::{Command, Completion, MEMORY_PAGE};

use crate::dma::Dma;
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
    pub(super) depth: u16,
    pub(super) buffer_bytes: usize,
}

impl Shape {
    /// Up to `depth` commands, each with a buffer of `buffer_bytes`.
    pub fn new(depth: u16, buffer_bytes: usize) -> Self {
        Self { depth, buffer_bytes }
    }

    pub(crate) fn allocate(self) -> Result<Dma, Error> {
        if !(1..=MAX_DEPTH).contains(&self.depth) || self.buffer_bytes > MAX_TRANSFER {
            let message =
                format!("the depth must be 1 to {MAX_DEPTH}, and a transfer 1 MiB at most");
            return Err(Error::Shape(message));
        }
        Dma::new(self.buffer(self.depth)).map_err(Error::Memory)
    }

    /// Roomy, so that the ends of a queue stay clear of the event indexes that follow them.
    pub(super) fn entries(self) -> u32 {
        u32::from(self.depth) * 2 + 64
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
