//! The admin command set (section 5).

use bitfield_struct::bitfield;

open_enum! {
    AdminOpcode(u8) {
        DELETE_SQ = 0x00,
        CREATE_SQ = 0x01,
        GET_LOG_PAGE = 0x02,
        DELETE_CQ = 0x04,
        CREATE_CQ = 0x05,
        IDENTIFY = 0x06,
        ABORT = 0x08,
        SET_FEATURES = 0x09,
        GET_FEATURES = 0x0a,
        ASYNC_EVENT_REQUEST = 0x0c,
        KEEP_ALIVE = 0x18,
        DOORBELL_BUFFER_CONFIG = 0x7c,
        FABRICS = 0x7f,
        FORMAT = 0x80,
        FEMU_SWITCH = 0xef,
    }
}

open_enum! {
    /// CDW10 of [`AdminOpcode::FEMU_SWITCH`], as FEMU's black-box SSD has it.
    FemuSwitch(u32) {
        GC_DELAY_ON = 1,
        GC_DELAY_OFF = 2,
        NAND_DELAY_ON = 3,
        NAND_DELAY_OFF = 4,
        RESET_COUNTERS = 5,
    }
}

/// CDW10 of the commands that create and delete queues (sections 5.3 to 5.6).
#[bitfield(u32)]
pub struct QueueCdw10 {
    pub qid: u16,
    /// Zero-based.
    pub qsize: u16,
}

/// CDW11 of Create I/O Completion Queue.
#[bitfield(u32)]
pub struct CreateCqCdw11 {
    pub pc: bool,
    pub ien: bool,
    #[bits(14)]
    __: u16,
    pub iv: u16,
}

/// CDW11 of Create I/O Submission Queue.
#[bitfield(u32)]
pub struct CreateSqCdw11 {
    pub pc: bool,
    #[bits(2)]
    pub qprio: u8,
    #[bits(13)]
    __: u16,
    pub cqid: u16,
}

/// CDW10 of Abort (section 5.1).
#[bitfield(u32)]
pub struct AbortCdw10 {
    pub sqid: u16,
    pub cid: u16,
}

/// CDW10 of Format NVM (section 5.23).
#[bitfield(u32)]
pub struct FormatCdw10 {
    #[bits(4)]
    pub lbaf: u8,
    pub mset: bool,
    #[bits(3)]
    pub pi: u8,
    pub pil: bool,
    #[bits(3)]
    pub ses: u8,
    #[bits(20)]
    __: u32,
}

/// Completion dword 0 of Asynchronous Event Request (section 5.2).
#[bitfield(u32)]
#[derive(PartialEq, Eq)]
pub struct AsyncEvent {
    #[bits(3)]
    pub kind: u8,
    #[bits(5)]
    __: u8,
    pub information: u8,
    pub log_page: u8,
    __: u8,
}

impl AsyncEvent {
    pub const INVALID_DOORBELL_REGISTER: Self = Self::new().with_log_page(1);
    pub const INVALID_DOORBELL_VALUE: Self = Self::new().with_information(1).with_log_page(1);
    pub const PREDICTABLE_LATENCY: Self =
        Self::new().with_kind(2).with_information(4).with_log_page(0x0b);
    pub const TEMPERATURE_THRESHOLD: Self =
        Self::new().with_kind(1).with_information(1).with_log_page(2);
}
