//! Identify and its data structures (section 5.15).

use bitfield_struct::bitfield;

/// The size of every Identify data structure.
pub const IDENTIFY_BYTES: usize = 4096;

open_enum! {
    /// CDW10 bits 7:0: the structure to return.
    Cns(u8) {
        NAMESPACE = 0x00,
        CONTROLLER = 0x01,
        ACTIVE_NAMESPACES = 0x02,
        NAMESPACE_DESCRIPTORS = 0x03,
        NVM_SETS = 0x04,
    }
}

wire_struct! {
    /// The Identify Controller data structure.
    IdentifyController[IDENTIFY_BYTES] {
        pub vid: u16,
        pub ssvid: u16,
        pub sn: [u8; 20],
        pub mn: [u8; 40],
        pub fr: [u8; 8],
        pub rab: u8,
        pub ieee: [u8; 3],
        pub cmic: u8,
        pub mdts: u8,
        pub cntlid: u16,
        pub ver: u32,
        pub rtd3r: u32,
        pub rtd3e: u32,
        pub oaes: u32,
        pub ctratt: u32,
        pub rrls: u16,
        reserved102: [u8; 9],
        pub cntrltype: u8,
        pub fguid: [u8; 16],
        reserved128: [u8; 128],
        pub oacs: u16,
        pub acl: u8,
        pub aerl: u8,
        pub frmw: u8,
        pub lpa: u8,
        pub elpe: u8,
        pub npss: u8,
        pub avscc: u8,
        pub apsta: u8,
        pub wctemp: u16,
        pub cctemp: u16,
        reserved270: [u8; 50],
        pub kas: u16,
        reserved322: [u8; 16],
        pub nsetidmax: u16,
        pub endgidmax: u16,
        reserved342: [u8; 170],
        pub sqes: u8,
        pub cqes: u8,
        pub maxcmd: u16,
        pub nn: u32,
        pub oncs: u16,
        pub fuses: u16,
        pub fna: u8,
        pub vwc: u8,
        pub awun: u16,
        pub awupf: u16,
        pub nvscc: u8,
        pub nwpc: u8,
        pub acwu: u16,
        reserved534: [u8; 2],
        pub sgls: u32,
        pub mnan: u32,
        reserved544: [u8; 224],
        pub subnqn: [u8; 256],
        reserved1024: [u8; 768],
        pub ioccsz: u32,
        pub iorcsz: u32,
        pub icdoff: u16,
        pub fcatt: u8,
        pub msdbd: u8,
        pub ofcs: u16,
        reserved1806: [u8; 242],
        pub psd: [PowerState; 32],
        pub vs: [u8; 1024],
    }
}

wire_struct! {
    /// A power state descriptor.
    PowerState[32] {
        /// Centiwatts.
        pub mp: u16,
        reserved2: [u8; 30],
    }
}

/// CTRATT, controller attributes.
#[bitfield(u32)]
pub struct ControllerAttributes {
    pub extended_host_id: bool,
    __: bool,
    pub nvm_sets: bool,
    pub read_recovery_levels: bool,
    pub endurance_groups: bool,
    pub predictable_latency: bool,
    #[bits(26)]
    __: u32,
}

/// OACS, optional admin commands.
#[bitfield(u16)]
pub struct OptionalAdminCommands {
    pub security: bool,
    pub format: bool,
    #[bits(6)]
    __: u8,
    pub doorbell_buffer_config: bool,
    #[bits(7)]
    __: u8,
}

/// ONCS, optional NVM commands.
#[bitfield(u16)]
pub struct OptionalIoCommands {
    pub compare: bool,
    pub write_uncorrectable: bool,
    pub dataset_management: bool,
    pub write_zeroes: bool,
    pub save_and_select: bool,
    #[bits(11)]
    __: u16,
}

/// FRMW, firmware updates.
#[bitfield(u8)]
pub struct FirmwareUpdates {
    pub first_slot_read_only: bool,
    #[bits(3)]
    pub slots: u8,
    #[bits(4)]
    __: u8,
}

/// LPA, log page attributes.
#[bitfield(u8)]
pub struct LogPageAttributes {
    pub smart_per_namespace: bool,
    pub effects: bool,
    pub extended_data: bool,
    #[bits(5)]
    __: u8,
}

/// VWC, volatile write cache.
#[bitfield(u8)]
pub struct VolatileWriteCache {
    pub present: bool,
    /// 3 if Flush takes the ID of all namespaces.
    #[bits(2)]
    pub flush_all: u8,
    #[bits(5)]
    __: u8,
}

/// SGLS, SGL support.
#[bitfield(u32)]
pub struct SglSupport {
    /// 1 if data blocks need no alignment.
    #[bits(2)]
    pub support: u8,
    #[bits(16)]
    __: u16,
    pub longer_than_data: bool,
    __: bool,
    pub offsets: bool,
    pub transport_descriptor: bool,
    #[bits(10)]
    __: u16,
}

/// SQES and CQES: entry sizes as powers of two.
#[bitfield(u8)]
pub struct EntrySizes {
    #[bits(4)]
    pub required: u8,
    #[bits(4)]
    pub maximum: u8,
}

wire_struct! {
    /// The Identify Namespace data structure.
    IdentifyNamespace[IDENTIFY_BYTES] {
        pub nsze: u64,
        pub ncap: u64,
        pub nuse: u64,
        pub nsfeat: u8,
        pub nlbaf: u8,
        pub flbas: u8,
        pub mc: u8,
        pub dpc: u8,
        pub dps: u8,
        pub nmic: u8,
        pub rescap: u8,
        pub fpi: u8,
        pub dlfeat: u8,
        pub nawun: u16,
        pub nawupf: u16,
        pub nacwu: u16,
        pub nabsn: u16,
        pub nabo: u16,
        pub nabspf: u16,
        pub noiob: u16,
        pub nvmcap: u128,
        pub npwg: u16,
        pub npwa: u16,
        pub npdg: u16,
        pub npda: u16,
        pub nows: u16,
        reserved74: [u8; 26],
        pub nvmsetid: u16,
        pub endgid: u16,
        pub nguid: [u8; 16],
        pub eui64: [u8; 8],
        pub lbaf: [LbaFormat; 16],
        reserved192: [u8; 3904],
    }
}

impl IdentifyNamespace {
    /// The format in use.
    pub fn format(&self) -> LbaFormat {
        self.lbaf[usize::from(self.flbas & 0xf)]
    }
}

wire_struct! {
    /// One supported logical block format.
    LbaFormat[4] {
        pub ms: u16,
        /// The block size as a power of two.
        pub lbads: u8,
        /// Relative performance; 0 is best.
        pub rp: u8,
    }
}

/// DLFEAT, deallocate logical block features.
#[bitfield(u8)]
pub struct DeallocateFeatures {
    /// 1 if a deallocated block reads as zeros.
    #[bits(3)]
    pub read_value: u8,
    pub write_zeroes_deallocates: bool,
    #[bits(4)]
    __: u8,
}

wire_struct! {
    /// A namespace identification descriptor that holds a UUID.
    UuidDescriptor[20] {
        nidt: u8,
        nidl: u8,
        reserved2: [u8; 2],
        pub uuid: [u8; 16],
    }
}

impl UuidDescriptor {
    pub fn new(uuid: [u8; 16]) -> Self {
        Self { nidt: 3, nidl: 16, reserved2: [0; 2], uuid }
    }
}

/// Lays text out in a fixed field, cut to fit and filled up with `fill`.
pub fn padded<const N: usize>(text: &str, fill: u8) -> [u8; N] {
    std::array::from_fn(|i| text.as_bytes().get(i).copied().unwrap_or(fill))
}
