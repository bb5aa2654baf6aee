//! Get Features and Set Features (sections 5.13 and 5.21).

use bitfield_struct::bitfield;

open_enum! {
    Feature(u8) {
        ARBITRATION = 0x01,
        POWER_MANAGEMENT = 0x02,
        TEMPERATURE_THRESHOLD = 0x04,
        ERROR_RECOVERY = 0x05,
        VOLATILE_WRITE_CACHE = 0x06,
        NUMBER_OF_QUEUES = 0x07,
        INTERRUPT_COALESCING = 0x08,
        INTERRUPT_VECTOR_CONFIGURATION = 0x09,
        WRITE_ATOMICITY = 0x0a,
        ASYNC_EVENT_CONFIGURATION = 0x0b,
        KEEP_ALIVE_TIMER = 0x0f,
        READ_RECOVERY_LEVEL = 0x12,
        PREDICTABLE_LATENCY = 0x13,
        PREDICTABLE_LATENCY_WINDOW = 0x14,
        HOST_IDENTIFIER = 0x81,
        ARRAY = 0xd0,
        INTERRUPT_POLICY = 0xd1,
        FLOW_WEIGHT = 0xd4,
    }
}

open_enum! {
    /// What [`Feature::INTERRUPT_POLICY`] reads, or sets to CDW12. Times are in nanoseconds.
    InterruptSetting(u8) {
        POLICY = 0,
        QUIET = 1,
        THRESHOLD = 2,
        TIMEOUT = 3,
        STRICT_BARRIER = 4,
        OUT_OF_ORDER = 5,
        MAX_RATE = 6,
        POINTER_TIMEOUT = 7,
    }
}

/// CDW11 of [`Feature::INTERRUPT_POLICY`], which is flashrig's own.
#[bitfield(u32)]
pub struct InterruptPolicyCdw11 {
    /// Or [`InterruptPolicyCdw11::ALL_VECTORS`], to set.
    pub vector: u16,
    /// An [`InterruptSetting`].
    pub setting: u8,
    __: u8,
}

impl InterruptPolicyCdw11 {
    pub const ALL_VECTORS: u16 = 0xffff;
}

/// CDW11 of [`Feature::FLOW_WEIGHT`], which is flashrig's own, and what Get Features returns.
#[bitfield(u32)]
pub struct FlowWeight {
    pub flow: u16,
    pub weight: u16,
}

open_enum! {
    /// Which value Get Features returns.
    Select(u8) {
        CURRENT = 0,
        DEFAULT = 1,
        SAVED = 2,
        CAPABILITIES = 3,
    }
}

/// CDW10 of both commands.
#[bitfield(u32)]
pub struct FeaturesCdw10 {
    pub fid: u8,
    #[bits(3)]
    pub sel: u8,
    #[bits(20)]
    __: u32,
    pub sv: bool,
}

/// What Get Features returns for [`Select::CAPABILITIES`].
#[bitfield(u32)]
pub struct FeatureCapabilities {
    pub saveable: bool,
    pub namespace_specific: bool,
    pub changeable: bool,
    #[bits(29)]
    __: u32,
}

#[bitfield(u32)]
pub struct Arbitration {
    /// The burst is two to this power; 7 means no limit.
    #[bits(3)]
    pub ab: u8,
    #[bits(5)]
    __: u8,
    pub lpw: u8,
    pub mpw: u8,
    pub hpw: u8,
}

#[bitfield(u32)]
pub struct PowerManagement {
    #[bits(5)]
    pub ps: u8,
    #[bits(3)]
    pub wh: u8,
    #[bits(24)]
    __: u32,
}

#[bitfield(u32)]
pub struct TemperatureThreshold {
    /// Kelvin.
    pub tmpth: u16,
    #[bits(4)]
    pub tmpsel: u8,
    /// 0 for the over, 1 for the under temperature threshold.
    #[bits(2)]
    pub thsel: u8,
    #[bits(10)]
    __: u16,
}

#[bitfield(u32)]
pub struct ErrorRecovery {
    pub tler: u16,
    pub dulbe: bool,
    #[bits(15)]
    __: u16,
}

/// Both counts are zero-based.
#[bitfield(u32)]
pub struct NumberOfQueues {
    pub submission: u16,
    pub completion: u16,
}

#[bitfield(u32)]
pub struct InterruptCoalescing {
    /// Zero-based.
    pub thr: u8,
    /// In units of 100 microseconds.
    pub time: u8,
    __: u16,
}

#[bitfield(u32)]
pub struct InterruptVectorConfiguration {
    pub iv: u16,
    pub cd: bool,
    #[bits(15)]
    __: u16,
}

#[bitfield(u32)]
pub struct AsyncEventConfiguration {
    /// See [`crate::logs::CriticalWarning`].
    pub critical_warnings: u8,
    #[bits(24)]
    pub notices: u32,
}
