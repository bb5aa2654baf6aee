//! The drive's one namespace, and what names the drive.

use std::ops::Range;

use flashrig_nvme::Status;

pub(crate) const NAMESPACE_ID: u32 = 1;

/// The logical block sizes, as powers of two, by format number.
pub(crate) const FORMATS: [u8; 2] = [9, 12];

pub(crate) struct Namespace {
    pub(crate) capacity: u64,
    /// An index into [`FORMATS`].
    pub(crate) format: u8,
    /// Whether a Format command is in service.
    pub(crate) formatting: bool,
    pub(crate) serial: String,
}

impl Namespace {
    pub(crate) fn new(capacity: u64, block_size: u32, serial: &str) -> Self {
        let format = FORMATS.iter().position(|&shift| 1 << shift == block_size);
        let format = format.expect("the block size is valid") as u8;
        Self { capacity, format, formatting: false, serial: serial.into() }
    }

    pub(crate) fn restore(&mut self, block_size: u32, serial: &str) {
        *self = Self::new(self.capacity, block_size, serial);
    }

    pub(crate) fn block_shift(&self) -> u8 {
        FORMATS[usize::from(self.format)]
    }

    pub(crate) fn blocks(&self) -> u64 {
        self.capacity >> self.block_shift()
    }

    /// The bytes of a range of logical blocks.
    pub(crate) fn bytes(&self, first: u64, blocks: u32) -> Result<Range<u64>, Status> {
        let end = first.checked_add(blocks.into()).filter(|&end| end <= self.blocks());
        let end = end.ok_or(Status::LBA_OUT_OF_RANGE)?;
        Ok(first << self.block_shift()..end << self.block_shift())
    }

    /// A version 8 UUID that follows from the serial number, by the 128-bit FNV-1a hash. It must
    /// never change: hosts store it.
    pub(crate) fn uuid(&self) -> [u8; 16] {
        let mix = |hash: u128, byte| (hash ^ u128::from(byte)).wrapping_mul(1 << 88 | 0x13b);
        let hash = self.serial.bytes().fold(0x6c62272e07bb014262b821756295c58d, mix);
        let mut uuid = hash.to_be_bytes();
        uuid[6] = uuid[6] & 0x0f | 0x80;
        uuid[8] = uuid[8] & 0x3f | 0x80;
        uuid
    }

    /// The subsystem's NVMe qualified name.
    pub(crate) fn nqn(&self) -> String {
        let hex = format!("{:032x}", u128::from_be_bytes(self.uuid()));
        let groups = [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]];
        format!("nqn.2014-08.org.nvmexpress:uuid:{}", groups.join("-"))
    }
}
