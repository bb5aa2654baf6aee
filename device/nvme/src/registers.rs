//! Controller registers (section 3.1).

use bitfield_struct::bitfield;

open_enum! {
    /// The offset of a 32-bit register, or of one half of a 64-bit register, in BAR0.
    Register(u64) {
        CAP = 0x00,
        CAP_HIGH = 0x04,
        VS = 0x08,
        INTMS = 0x0c,
        INTMC = 0x10,
        CC = 0x14,
        CSTS = 0x1c,
        AQA = 0x24,
        ASQ = 0x28,
        ASQ_HIGH = 0x2c,
        ACQ = 0x30,
        ACQ_HIGH = 0x34,
        PMRCAP = 0xe00,
        PMRCTL = 0xe04,
        PMRSTS = 0xe08,
    }
}

/// Version 1.4.0, as VS and Identify report it.
pub const VERSION: u32 = 0x0001_0400;

/// The offset of the first doorbell in BAR0.
pub const DOORBELLS: u64 = 0x1000;

/// A doorbell, with a stride of four bytes (CAP.DSTRD = 0).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doorbell {
    SubmissionTail(u16),
    CompletionHead(u16),
}

impl Doorbell {
    /// The distance from the first doorbell, in BAR0 and in the shadow and event index buffers.
    pub fn offset(self) -> u64 {
        match self {
            Self::SubmissionTail(queue) => u64::from(queue) * 8,
            Self::CompletionHead(queue) => u64::from(queue) * 8 + 4,
        }
    }

    /// The inverse of [`Self::offset`].
    pub fn at(offset: u64) -> Option<Self> {
        let queue = u16::try_from(offset / 8).ok()?;
        match offset % 8 {
            0 => Some(Self::SubmissionTail(queue)),
            4 => Some(Self::CompletionHead(queue)),
            _ => None,
        }
    }
}

/// CAP, controller capabilities.
#[bitfield(u64)]
pub struct Capabilities {
    /// Zero-based.
    pub mqes: u16,
    pub cqr: bool,
    pub weighted_round_robin: bool,
    pub vendor_arbitration: bool,
    #[bits(5)]
    __: u8,
    /// In units of 500 ms.
    pub to: u8,
    #[bits(4)]
    pub dstrd: u8,
    pub nssrs: bool,
    pub nvm_command_set: bool,
    #[bits(10)]
    __: u16,
    #[bits(4)]
    pub mpsmin: u8,
    #[bits(4)]
    pub mpsmax: u8,
    pub pmrs: bool,
    #[bits(7)]
    __: u8,
}

/// CC, controller configuration.
#[bitfield(u32)]
pub struct Configuration {
    pub en: bool,
    #[bits(3)]
    __: u8,
    #[bits(3)]
    pub css: u8,
    #[bits(4)]
    pub mps: u8,
    #[bits(3)]
    pub ams: u8,
    #[bits(2)]
    pub shn: u8,
    #[bits(4)]
    pub iosqes: u8,
    #[bits(4)]
    pub iocqes: u8,
    __: u8,
}

impl Configuration {
    /// What a write leaves in the register, whose reserved bits read as zero.
    pub fn defined(written: u32) -> Self {
        Self::from(written & 0x00ff_fff1)
    }
}

/// CSTS, controller status.
#[bitfield(u32)]
pub struct ControllerStatus {
    pub rdy: bool,
    pub cfs: bool,
    #[bits(2)]
    pub shst: u8,
    #[bits(28)]
    __: u32,
}

impl ControllerStatus {
    pub const SHUTDOWN_OCCURRING: u8 = 1;
    pub const SHUTDOWN_COMPLETE: u8 = 2;
}

/// AQA, admin queue attributes. Both sizes are zero-based.
#[bitfield(u32)]
pub struct AdminQueueAttributes {
    #[bits(12)]
    pub asqs: u16,
    #[bits(4)]
    __: u8,
    #[bits(12)]
    pub acqs: u16,
    #[bits(4)]
    __: u8,
}

/// PMRCAP, the capabilities of the Persistent Memory Region.
#[bitfield(u32)]
pub struct PmrCapabilities {
    #[bits(3)]
    __: u8,
    pub rds: bool,
    pub wds: bool,
    #[bits(3)]
    pub bir: u8,
    #[bits(2)]
    pub pmrtu: u8,
    /// A read of the region makes earlier writes persistent (PMRWBM bit 0).
    pub read_is_barrier: bool,
    /// So does a read of PMRSTS (PMRWBM bit 1).
    pub status_is_barrier: bool,
    #[bits(4)]
    __: u8,
    pub pmrto: u8,
    pub cmss: bool,
    #[bits(7)]
    __: u8,
}

/// PMRCTL.
#[bitfield(u32)]
pub struct PmrControl {
    pub en: bool,
    #[bits(31)]
    __: u32,
}

/// PMRSTS.
#[bitfield(u32)]
pub struct PmrStatus {
    pub err: u8,
    pub nrdy: bool,
    #[bits(3)]
    pub hsts: u8,
    pub cbai: bool,
    #[bits(19)]
    __: u32,
}

/// flashrig's interrupt pointer: one register for each completion queue.
#[bitfield(u32)]
pub struct InterruptPointer {
    /// The interrupt comes when the queue's tail is here.
    pub index: u16,
    __: u8,
    /// Clears itself with the interrupt.
    pub armed: bool,
    #[bits(7)]
    __: u8,
}

impl InterruptPointer {
    const FIRST: u64 = 0x100;

    /// The offset in BAR0 of a completion queue's.
    pub fn offset(queue: u16) -> u64 {
        Self::FIRST + 4 * u64::from(queue)
    }

    /// The inverse of [`Self::offset`].
    pub fn queue_at(offset: u64) -> Option<u16> {
        let is_one =
            (Self::FIRST..Register::PMRCAP.0).contains(&offset) && offset.is_multiple_of(4);
        is_one.then(|| ((offset - Self::FIRST) / 4) as u16)
    }
}
