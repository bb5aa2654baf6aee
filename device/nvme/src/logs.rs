//! Get Log Page and the log pages (section 5.14).

use bitfield_struct::bitfield;

use crate::admin::AdminOpcode;
use crate::{ALL_NAMESPACES, Command};

open_enum! {
    LogPage(u8) {
        ERROR = 0x01,
        SMART = 0x02,
        FIRMWARE_SLOTS = 0x03,
        COMMAND_EFFECTS = 0x05,
        ENDURANCE_GROUP = 0x09,
        PREDICTABLE_LATENCY = 0x0a,
        PREDICTABLE_LATENCY_EVENTS = 0x0b,
        COUNTERS = 0xc0,
    }
}

/// CDW10 of Get Log Page.
#[bitfield(u32)]
pub struct LogCdw10 {
    pub lid: u8,
    #[bits(7)]
    pub lsp: u8,
    pub rae: bool,
    pub numdl: u16,
}

impl Command {
    /// Get Log Page for the first `bytes` of a page, up to 256 KiB.
    pub fn get_log(page: LogPage, bytes: usize) -> Self {
        let cdw10 = LogCdw10::new().with_lid(page.0).with_numdl((bytes / 4 - 1) as u16).into();
        Self { opcode: AdminOpcode::GET_LOG_PAGE.0, nsid: ALL_NAMESPACES, cdw10, ..Self::default() }
    }

    /// The NVM Set or Endurance Group that a Get Log Page command is about.
    pub fn log_subject(&self) -> u16 {
        (self.cdw11 >> 16) as u16
    }

    /// The bytes that a Get Log Page command asks for.
    pub fn log_bytes(&self) -> u64 {
        let upper = u64::from(self.cdw11 as u16);
        ((upper << 16 | u64::from(LogCdw10::from(self.cdw10).numdl())) + 1) * 4
    }

    /// The byte of the log page at which a Get Log Page command starts.
    pub fn log_offset(&self) -> u64 {
        u64::from(self.cdw13) << 32 | u64::from(self.cdw12)
    }
}

wire_struct! {
    /// An entry of the Error Information log.
    ErrorEntry[64] {
        pub count: u64,
        pub sqid: u16,
        pub cid: u16,
        /// See [`crate::CompletionStatus`].
        pub status: u16,
        pub location: u16,
        pub lba: u64,
        pub nsid: u32,
        reserved28: [u8; 36],
    }
}

wire_struct! {
    /// The SMART / Health Information log.
    SmartLog[512] {
        /// See [`CriticalWarning`].
        pub critical_warning: u8,
        /// Kelvin.
        pub temperature: zerocopy::little_endian::U16,
        pub available_spare: u8,
        pub spare_threshold: u8,
        pub percentage_used: u8,
        reserved6: [u8; 26],
        /// Thousands of 512-byte units, rounded up.
        pub data_units_read: u128,
        pub data_units_written: u128,
        pub host_reads: u128,
        pub host_writes: u128,
        pub busy_minutes: u128,
        pub power_cycles: u128,
        pub power_on_hours: u128,
        pub unsafe_shutdowns: u128,
        pub media_errors: u128,
        pub error_log_entries: u128,
        reserved192: [u8; 320],
    }
}

#[bitfield(u8)]
pub struct CriticalWarning {
    pub spare: bool,
    pub temperature: bool,
    #[bits(6)]
    __: u8,
}

wire_struct! {
    /// The Firmware Slot Information log.
    FirmwareSlotLog[512] {
        pub afi: u8,
        reserved1: [u8; 7],
        pub frs: [[u8; 8]; 7],
        reserved64: [u8; 448],
    }
}

wire_struct! {
    /// The Commands Supported and Effects log: [`Effects`] by opcode.
    EffectsLog[4096] {
        pub admin: [u32; 256],
        pub io: [u32; 256],
        reserved2048: [u8; 2048],
    }
}

#[bitfield(u32)]
pub struct Effects {
    /// Command supported.
    pub csupp: bool,
    /// Logical block content change.
    pub lbcc: bool,
    /// Namespace capability change.
    pub ncc: bool,
    #[bits(13)]
    __: u16,
    /// 1 if no other command for the namespace should be outstanding.
    #[bits(3)]
    pub cse: u8,
    #[bits(13)]
    __: u16,
}

wire_struct! {
    /// flashrig's own log. docs/inspect.md defines the fields; new ones take the reserved room.
    CountersLog[512] {
        pub magic: [u8; 8],
        pub version: u64,
        pub reads: u64,
        pub writes: u64,
        pub bytes_read: u64,
        pub bytes_written: u64,
        pub unmapped_reads: u64,
        pub host_bytes_written: u64,
        pub host_pages_written: u64,
        pub gc_pages_moved: u64,
        pub padding_pages: u64,
        pub blocks_erased: u64,
        pub blocks_levelled: u64,
        pub suspensions: u64,
        pub interrupts: u64,
        pub urgent_commands: u64,
        pub barrier_commands: u64,
        pub fast_failed_reads: u64,
        pub faults_injected: u64,
        pub valid_pages: u64,
        pub used_pages: u64,
        pub free_blocks: u64,
        pub blocks: u64,
        pub dies: u64,
        pub gc_ns: u64,
        pub read_ns: u64,
        pub read_firmware_ns: u64,
        pub read_gc_wait_ns: u64,
        pub read_media_ns: u64,
        pub read_transfer_ns: u64,
        pub write_ns: u64,
        pub drive_ns: u64,
        pub broken_contracts: u64,
        pub blank: u64,
        reserved: [u64; 30],
    }
}

impl CountersLog {
    pub const MAGIC: [u8; 8] = *b"flashrig";
    pub const VERSION: u64 = 1;
}
