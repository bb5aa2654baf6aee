//! The NVM command set (section 6).

use bitfield_struct::bitfield;

use crate::{Command, Status};

open_enum! {
    IoOpcode(u8) {
        FLUSH = 0x00,
        WRITE = 0x01,
        READ = 0x02,
        COMPARE = 0x05,
        WRITE_ZEROES = 0x08,
        DATASET_MANAGEMENT = 0x09,
    }
}

/// CDW12 of Read, Write, Compare and Write Zeroes.
#[bitfield(u32)]
pub struct BlocksCdw12 {
    /// Zero-based.
    pub nlb: u16,
    #[bits(9)]
    __: u16,
    pub deac: bool,
    #[bits(4)]
    pub prinfo: u8,
    pub fua: bool,
    pub lr: bool,
}

/// CDW13 of an I/O command: flashrig's hints, in bits that stock drivers leave at zero.
#[bitfield(u32)]
pub struct HintsCdw13 {
    pub dsm: u8,
    pub urgent: bool,
    pub barrier: bool,
    /// Predictable latency: 0, or [`HintsCdw13::FAIL_FAST`].
    #[bits(2)]
    pub pl: u8,
    #[bits(20)]
    __: u32,
}

impl HintsCdw13 {
    /// The PL value of a read that is to fail rather than wait for GC.
    pub const FAIL_FAST: u8 = 0b01;
}

/// CDW15 of an I/O command: whose it is, for the drive's fair queueing.
#[bitfield(u32)]
pub struct FlowCdw15 {
    __: u16,
    pub flow: u16,
}

impl Status {
    /// How such a read fails. Dword 0 is the busy remaining time in microseconds.
    pub const FAST_FAILED: Self = Self(0x47c0);
}

/// CDW10 of Dataset Management (section 6.7).
#[bitfield(u32)]
pub struct DatasetCdw10 {
    /// Zero-based.
    pub nr: u8,
    #[bits(24)]
    __: u32,
}

/// CDW11 of Dataset Management.
#[bitfield(u32)]
pub struct DatasetCdw11 {
    pub idr: bool,
    pub idw: bool,
    pub ad: bool,
    #[bits(29)]
    __: u32,
}

wire_struct! {
    /// One range of Dataset Management.
    DatasetRange[16] {
        pub attributes: u32,
        pub blocks: u32,
        pub slba: u64,
    }
}

impl Command {
    /// An I/O command for namespace 1 with no other field set.
    pub fn io(opcode: IoOpcode) -> Self {
        Self { opcode: opcode.0, nsid: 1, ..Self::default() }
    }

    /// A command for namespace 1 on `blocks` logical blocks (1 to 65,536) from `slba`.
    #[inline]
    pub fn on_blocks(opcode: IoOpcode, slba: u64, blocks: u32) -> Self {
        debug_assert!((1..=1 << 16).contains(&blocks));
        Self {
            cdw10: slba as u32,
            cdw11: (slba >> 32) as u32,
            cdw12: BlocksCdw12::new().with_nlb((blocks - 1) as u16).into(),
            ..Self::io(opcode)
        }
    }

    /// The same command with Force Unit Access set.
    pub fn with_fua(self) -> Self {
        Self { cdw12: BlocksCdw12::from(self.cdw12).with_fua(true).into(), ..self }
    }

    /// The first logical block of a command on blocks.
    pub fn slba(&self) -> u64 {
        u64::from(self.cdw11) << 32 | u64::from(self.cdw10)
    }

    /// The number of logical blocks of a command on blocks.
    pub fn blocks(&self) -> u32 {
        u32::from(BlocksCdw12::from(self.cdw12).nlb()) + 1
    }
}
