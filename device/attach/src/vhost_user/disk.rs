//! What the guest is told of the disk (virtio 1.2, sections 5.2.3 and 5.2.4).

use flashrig_firmware::Firmware;
use flashrig_flash::PAGE;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_BLK_SIZE, VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_F_MQ,
    VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_TOPOLOGY, VIRTIO_BLK_F_WRITE_ZEROES, VIRTIO_BLK_ID_BYTES,
};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromZeros, Immutable, IntoBytes};

/// Virtio's unit of addresses and lengths, whatever the block size.
pub(super) const SECTOR: u32 = 512;
/// As many as Dataset Management takes.
pub(super) const MAX_DISCARD_RANGES: usize = 256;
/// As many as Write Zeroes takes, if blocks are sectors.
pub(super) const MAX_ZEROED_SECTORS: u32 = 1 << 16;
const MAX_DISCARD_SECTORS: u32 = 1 << 22;

/// With header and status, a chain then fits QEMU's default ring of 128 entries.
const MAX_SEGMENTS: u32 = 126;

#[derive(FromZeros, IntoBytes, Immutable)]
#[repr(C)]
struct Config {
    capacity: U64,
    size_max: U32,
    seg_max: U32,
    geometry: U32,
    blk_size: U32,
    physical_block_exp: u8,
    alignment_offset: u8,
    min_io_size: U16,
    opt_io_size: U32,
    writeback: U16,
    num_queues: U16,
    max_discard_sectors: U32,
    max_discard_seg: U32,
    discard_sector_alignment: U32,
    max_write_zeroes_sectors: U32,
    max_write_zeroes_seg: U32,
    write_zeroes_may_unmap: u8,
}

#[derive(Clone)]
pub(super) struct Disk {
    pub(super) sectors: u64,
    pub(super) block_size: u32,
    pub(super) queues: u16,
    pub(super) has_volatile_cache: bool,
    pub(super) serial: [u8; VIRTIO_BLK_ID_BYTES as usize],
}

impl Disk {
    pub(super) fn new(firmware: &Firmware) -> Self {
        let (profile, serial) = (firmware.profile(), firmware.serial().as_bytes());
        Self {
            sectors: profile.flash().capacity / u64::from(SECTOR),
            block_size: firmware.block_size(),
            queues: profile.queues(),
            has_volatile_cache: profile.has_volatile_cache(),
            serial: std::array::from_fn(|index| serial.get(index).copied().unwrap_or(0)),
        }
    }

    pub(super) fn features(&self) -> u64 {
        let always = [
            VIRTIO_F_VERSION_1,
            VIRTIO_RING_F_EVENT_IDX,
            VIRTIO_RING_F_INDIRECT_DESC,
            VIRTIO_BLK_F_SEG_MAX,
            VIRTIO_BLK_F_BLK_SIZE,
            VIRTIO_BLK_F_TOPOLOGY,
            VIRTIO_BLK_F_MQ,
            VIRTIO_BLK_F_DISCARD,
            VIRTIO_BLK_F_WRITE_ZEROES,
        ];
        let flush = u64::from(self.has_volatile_cache) << VIRTIO_BLK_F_FLUSH;
        always.iter().fold(flush, |features, bit| features | 1 << bit)
    }

    /// A part of the configuration space. Fields of features that it lacks read as zero.
    pub(super) fn config(&self, offset: usize, bytes: usize) -> Vec<u8> {
        let blocks_in_page = PAGE as u32 / self.block_size;
        let config = Config {
            capacity: self.sectors.into(),
            seg_max: MAX_SEGMENTS.into(),
            blk_size: self.block_size.into(),
            physical_block_exp: blocks_in_page.ilog2() as u8,
            min_io_size: (blocks_in_page as u16).into(),
            num_queues: self.queues.into(),
            max_discard_sectors: MAX_DISCARD_SECTORS.into(),
            max_discard_seg: (MAX_DISCARD_RANGES as u32).into(),
            discard_sector_alignment: (PAGE as u32 / SECTOR).into(),
            max_write_zeroes_sectors: MAX_ZEROED_SECTORS.into(),
            max_write_zeroes_seg: 1.into(),
            write_zeroes_may_unmap: 1,
            ..Config::new_zeroed()
        };
        let padded = config.as_bytes().iter().copied().chain(std::iter::repeat(0));
        padded.skip(offset).take(bytes).collect()
    }

    /// Sectors as logical blocks, if they are whole ones.
    pub(super) fn blocks(&self, sectors: u64) -> Option<u64> {
        let shift = (self.block_size / SECTOR).ilog2();
        (sectors.trailing_zeros() >= shift).then_some(sectors >> shift)
    }
}
