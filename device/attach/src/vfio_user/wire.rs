//! vfio-user's messages. They are in the machine's byte order.

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The most bytes that one message reads or writes.
pub(super) const MAX_DATA: usize = 1 << 20;

pub(super) const VERSION: u16 = 1;
pub(super) const DMA_MAP: u16 = 2;
pub(super) const DMA_UNMAP: u16 = 3;
pub(super) const GET_INFO: u16 = 4;
pub(super) const GET_REGION_INFO: u16 = 5;
pub(super) const GET_IRQ_INFO: u16 = 7;
pub(super) const SET_IRQS: u16 = 8;
pub(super) const REGION_READ: u16 = 9;
pub(super) const REGION_WRITE: u16 = 10;
pub(super) const RESET: u16 = 13;

macro_rules! messages {
    ($($(#[$meta:meta])* $name:ident { $($field:ident: $ty:ty),* })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
        #[repr(C)]
        pub(super) struct $name {
            $(pub(super) $field: $ty),*
        }
    )*};
}

messages! {
    /// Starts every message, and counts in its size.
    Header { id: u16, command: u16, size: u32, flags: u32, error: u32 }
    /// Capabilities in JSON may follow.
    Version { major: u16, minor: u16 }
    DmaMap { argsz: u32, flags: u32, offset: u64, address: u64, size: u64 }
    DmaUnmap { argsz: u32, flags: u32, address: u64, size: u64 }
    DeviceInfo { argsz: u32, flags: u32, regions: u32, irqs: u32 }
    /// `argsz` is the room that a request has for the reply, and the room that the reply needs.
    RegionInfo { argsz: u32, flags: u32, index: u32, cap_offset: u32, size: u64, offset: u64 }
    /// The capability that lists a region's mappable areas, with one of them.
    SparseMap { id: u16, version: u16, next: u32, areas: u32, pad: u32, offset: u64, size: u64 }
    IrqInfo { argsz: u32, flags: u32, index: u32, count: u32 }
    SetIrqs { argsz: u32, flags: u32, index: u32, start: u32, count: u32 }
    /// The data follows in a write, and in the reply to a read.
    Access { offset: u64, region: u32, count: u32 }
}

impl Header {
    /// The bits of `flags` that are 0 in a command.
    pub(super) const TYPE: u32 = 0xf;
    pub(super) const REPLY: u32 = 1;
    pub(super) const NO_REPLY: u32 = 1 << 4;
    pub(super) const ERROR: u32 = 1 << 5;
}
