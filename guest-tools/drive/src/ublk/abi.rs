//! Linux's interface to ublk, as `linux/ublk_cmd.h` defines it.

use rustix::ioctl::opcode::{read, read_write};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const GROUP: u8 = b'u';
pub(super) const GET_AFFINITY: u32 = read::<Control>(GROUP, 0x01);
pub(super) const GET_INFO: u32 = read::<Control>(GROUP, 0x02);
pub(super) const ADD: u32 = read_write::<Control>(GROUP, 0x04);
pub(super) const DELETE: u32 = read_write::<Control>(GROUP, 0x05);
pub(super) const START: u32 = read_write::<Control>(GROUP, 0x06);
pub(super) const STOP: u32 = read_write::<Control>(GROUP, 0x07);
pub(super) const SET_PARAMETERS: u32 = read_write::<Control>(GROUP, 0x08);
pub(super) const DELETE_LATER: u32 = read::<Control>(GROUP, 0x14);
pub(super) const FETCH: u32 = read_write::<Answer>(GROUP, 0x20);
pub(super) const COMMIT_AND_FETCH: u32 = read_write::<Answer>(GROUP, 0x21);

/// Each queue's requests are mapped as far from the last's as this many would take.
pub(super) const MAX_DEPTH: u16 = 4096;

/// ublk counts in these, whatever the size of a block.
pub(super) const SECTOR: u64 = 512;

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Control {
    pub(super) device: u32,
    pub(super) queue: u16,
    pub(super) length: u16,
    pub(super) address: u64,
    pub(super) data: u64,
    pub(super) reserved: u64,
}

#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub(super) struct DeviceInfo {
    pub(super) queues: u16,
    pub(super) depth: u16,
    pub(super) state: u32,
    pub(super) buffer_bytes: u32,
    pub(super) device: u32,
    pub(super) server: [u32; 2],
    pub(super) flags: u64,
    /// The kernel keeps it for the server.
    pub(super) label: u64,
    pub(super) reserved: [u64; 3],
}

/// The basic parameters, and then those of discard.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub(super) struct Parameters {
    pub(super) length: u32,
    pub(super) kinds: u32,
    pub(super) attributes: u32,
    /// Of the logical and the physical block, and the best and the least transfer.
    pub(super) shifts: [u8; 4],
    pub(super) max_sectors: u32,
    pub(super) chunk_sectors: u32,
    pub(super) sectors: u64,
    pub(super) boundary_mask: u64,
    pub(super) discard_alignment: u32,
    pub(super) discard_granularity: u32,
    pub(super) max_discard_sectors: u32,
    pub(super) max_zeroes_sectors: u32,
    pub(super) max_discard_segments: u16,
    pub(super) reserved: [u16; 3],
}

impl Parameters {
    pub(super) const BASIC_AND_DISCARD: u32 = 0b11;
    pub(super) const VOLATILE_CACHE_AND_FUA: u32 = 0b1100;
}

#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub(super) struct Request {
    pub(super) operation: u8,
    pub(super) flags: u8,
    pub(super) more_flags: u16,
    pub(super) sectors: u32,
    pub(super) first_sector: u64,
    pub(super) address: u64,
}

impl Request {
    pub(super) const READ: u8 = 0;
    pub(super) const WRITE: u8 = 1;
    pub(super) const FLUSH: u8 = 2;
    pub(super) const DISCARD: u8 = 3;
    pub(super) const WRITE_ZEROES: u8 = 5;

    pub(super) const FUA: u8 = 1 << 5;
    pub(super) const NO_UNMAP: u8 = 1 << 7;
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Answer {
    pub(super) queue: u16,
    pub(super) tag: u16,
    pub(super) result: i32,
    /// The buffer for the tag's next request.
    pub(super) address: u64,
}

const _: () = assert!(size_of::<Control>() == 32 && size_of::<DeviceInfo>() == 64);
const _: () = assert!(size_of::<Parameters>() == 64 && size_of::<Request>() == 24);
