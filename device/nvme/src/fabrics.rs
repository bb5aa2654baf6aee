//! NVMe over Fabrics 1.1: its commands and the discovery log.

use crate::SglDescriptor;
use crate::admin::AdminOpcode;
use crate::logs::LogPage;

/// The name under which every target offers its list of subsystems.
pub const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";

/// The most bytes in an NVMe qualified name.
pub const MAX_NQN: usize = 223;

/// The controller ID that asks for a new controller.
pub const ANY_CONTROLLER: u16 = 0xffff;

/// The log page of a discovery controller.
pub const DISCOVERY_LOG: LogPage = LogPage(0x70);

/// The bit for changes of that log, in OAES and in the Asynchronous Event Configuration.
pub const DISCOVERY_NOTICES: u32 = 1 << 31;

/// The default of the Keep Alive Timer feature. Connect replaces it.
pub const DEFAULT_KEEP_ALIVE_MS: u32 = 120_000;

open_enum! {
    FabricsType(u8) {
        PROPERTY_SET = 0x00,
        CONNECT = 0x01,
        PROPERTY_GET = 0x04,
    }
}

wire_struct! {
    /// The first 40 bytes of every fabrics command.
    FabricsHeader[40] {
        pub opcode: AdminOpcode,
        pub flags: u8,
        pub cid: u16,
        pub fctype: FabricsType,
        reserved5: [u8; 19],
        pub sgl: SglDescriptor,
    }
}

impl FabricsHeader {
    pub fn new(fctype: FabricsType) -> Self {
        Self { opcode: AdminOpcode::FABRICS, fctype, ..Self::default() }
    }
}

wire_struct! {
    /// The Connect command.
    Connect[64] {
        pub header: FabricsHeader,
        pub recfmt: u16,
        pub qid: u16,
        /// Zero-based.
        pub sqsize: u16,
        pub cattr: u8,
        reserved47: u8,
        /// Milliseconds; 0 for no keep-alive timer.
        pub kato: u32,
        reserved52: [u8; 12],
    }
}

wire_struct! {
    /// The data of a Connect command.
    ConnectData[1024] {
        pub hostid: [u8; 16],
        pub cntlid: u16,
        reserved18: [u8; 238],
        pub subnqn: [u8; 256],
        pub hostnqn: [u8; 256],
        reserved768: [u8; 256],
    }
}

/// Completion dword 0 of a Connect with invalid parameters.
#[bitfield_struct::bitfield(u32)]
pub struct InvalidParameter {
    pub ipo: u16,
    /// Whether the offset counts from the data, and not from the command.
    pub in_data: bool,
    #[bits(15)]
    __: u16,
}

wire_struct! {
    /// The Property Get and Property Set commands.
    Property[64] {
        pub header: FabricsHeader,
        /// 0 for four bytes, 1 for eight.
        pub attrib: u8,
        reserved41: [u8; 3],
        pub ofst: u32,
        pub value: u64,
        reserved56: [u8; 8],
    }
}

wire_struct! {
    /// The start of the discovery log.
    DiscoveryHeader[1024] {
        pub genctr: u64,
        pub numrec: u64,
        pub recfmt: u16,
        reserved18: [u8; 1006],
    }
}

wire_struct! {
    /// An entry of the discovery log.
    DiscoveryEntry[1024] {
        pub trtype: u8,
        pub adrfam: u8,
        pub subtype: u8,
        pub treq: u8,
        pub portid: u16,
        pub cntlid: u16,
        pub asqsz: u16,
        reserved10: [u8; 22],
        pub trsvcid: [u8; 32],
        reserved64: [u8; 192],
        pub subnqn: [u8; 256],
        pub traddr: [u8; 256],
        pub tsas: [u8; 256],
    }
}

impl DiscoveryEntry {
    pub const TCP: u8 = 3;
    pub const IPV4: u8 = 1;
    pub const IPV6: u8 = 2;
    pub const NVM_SUBSYSTEM: u8 = 2;
}
