//! Predictable Latency Mode (section 8.18), what it rests on, and flashrig's array feature.

use bitfield_struct::bitfield;

use crate::Command;
use crate::admin::AdminOpcode;
use crate::features::Feature;

/// The bit for its notices, in OAES and in the Asynchronous Event Configuration.
pub const NOTICES: u32 = 1 << 12;

/// Dword 1 of a fast-failed read's completion.
pub const FAILED_FAST: u32 = 0b11;

open_enum! {
    /// The status in the log, and CDW12 of the window feature.
    Window(u8) {
        OFF = 0,
        DETERMINISTIC = 1,
        NON_DETERMINISTIC = 2,
    }
}

/// Events: those that are enabled, or those that have happened.
#[bitfield(u16)]
#[derive(PartialEq, Eq)]
pub struct Events {
    pub reads_warning: bool,
    pub writes_warning: bool,
    pub time_warning: bool,
    #[bits(11)]
    __: u16,
    pub exceeded: bool,
    pub excursion: bool,
}

wire_struct! {
    /// The data of the configuration feature (section 5.21.1.20).
    Thresholds[512] {
        /// See [`Events`].
        pub enabled: u16,
        reserved2: [u8; 30],
        pub reads: u64,
        pub writes: u64,
        pub milliseconds: u64,
        reserved56: [u8; 456],
    }
}

wire_struct! {
    /// The Predictable Latency Per NVM Set log (section 5.14.1.10). Times are in milliseconds.
    SetLog[512] {
        pub status: Window,
        reserved1: u8,
        /// See [`Events`].
        pub events: u16,
        reserved4: [u8; 28],
        pub reads_typical: u64,
        pub writes_typical: u64,
        pub time_maximum: u64,
        pub ndwin_minimum_high: u64,
        pub ndwin_minimum_low: u64,
        reserved72: [u8; 56],
        pub reads_estimate: u64,
        pub writes_estimate: u64,
        pub time_estimate: u64,
        reserved152: [u8; 360],
    }
}

wire_struct! {
    /// The Predictable Latency Event Aggregate log, with room for four NVM Sets.
    AggregateLog[16] {
        pub entries: u64,
        pub sets: [u16; 4],
    }
}

wire_struct! {
    /// The start of an NVM Set List with one entry (section 5.15.2.5).
    NvmSetList[256] {
        pub entries: u8,
        reserved1: [u8; 127],
        pub set: u16,
        pub endurance_group: u16,
        reserved132: [u8; 4],
        /// In units of 100 ns.
        pub random_read_typical: u32,
        pub optimal_write_size: u32,
        pub capacity: u128,
        pub unallocated: u128,
        reserved176: [u8; 80],
    }
}

wire_struct! {
    /// The Endurance Group Information log (section 5.14.1.9). Amounts are in 10^9 bytes.
    EnduranceGroupLog[512] {
        pub critical_warning: u8,
        reserved1: [u8; 2],
        pub available_spare: u8,
        pub spare_threshold: u8,
        pub percentage_used: u8,
        reserved6: [u8; 26],
        pub endurance_estimate: u128,
        pub data_units_read: u128,
        pub data_units_written: u128,
        pub media_units_written: u128,
        pub host_reads: u128,
        pub host_writes: u128,
        pub media_errors: u128,
        pub error_log_entries: u128,
        reserved160: [u8; 352],
    }
}

/// CDW11 of [`Feature::ARRAY`]. With a width of 0, the drive leaves its array.
#[bitfield(u32)]
pub struct ArrayCdw11 {
    pub parity: u8,
    pub width: u8,
    pub index: u8,
    __: u8,
}

impl Command {
    /// Sets [`Feature::ARRAY`]. Times are in microseconds, and a window of 0 is the drive's choice.
    pub fn set_array(place: ArrayCdw11, window: u32, cycle_start: u64) -> Self {
        Self {
            opcode: AdminOpcode::SET_FEATURES.0,
            cdw10: Feature::ARRAY.0.into(),
            cdw11: place.into(),
            cdw12: window,
            cdw13: cycle_start as u32,
            cdw14: (cycle_start >> 32) as u32,
            ..Self::default()
        }
    }

    /// The cycle start of such a command.
    pub fn cycle_start(&self) -> u64 {
        u64::from(self.cdw14) << 32 | u64::from(self.cdw13)
    }
}
