//! The protocol data units (PDUs) of NVMe/TCP. Each structure is what follows the [`Header`].

mod framing;

use bitfield_struct::bitfield;

pub use self::framing::{Fault, Framing, Pdu, Reassembly};
use crate::{Command, Completion};

open_enum! {
    PduType(u8) {
        IC_REQ = 0,
        IC_RESP = 1,
        H2C_TERM_REQ = 2,
        C2H_TERM_REQ = 3,
        CAPSULE_CMD = 4,
        CAPSULE_RESP = 5,
        H2C_DATA = 6,
        C2H_DATA = 7,
        R2T = 9,
    }
}

impl PduType {
    /// Its HLEN, if it is a type at all.
    fn header_bytes(self) -> Option<usize> {
        let specific = match self {
            Self::IC_REQ | Self::IC_RESP => size_of::<Initialize>(),
            Self::H2C_TERM_REQ | Self::C2H_TERM_REQ => size_of::<Terminate>(),
            Self::CAPSULE_CMD => size_of::<Command>(),
            Self::CAPSULE_RESP => size_of::<Completion>(),
            Self::H2C_DATA | Self::C2H_DATA | Self::R2T => size_of::<Transfer>(),
            _ => return None,
        };
        Some(size_of::<Header>() + specific)
    }

    /// Those that open and end a connection have neither digests nor padding.
    fn is_bare(self) -> bool {
        self.0 <= Self::C2H_TERM_REQ.0
    }
}

wire_struct! {
    /// The common header.
    Header[8] {
        pub kind: PduType,
        /// See [`PduFlags`].
        pub flags: u8,
        pub hlen: u8,
        pub pdo: u8,
        pub plen: u32,
    }
}

#[bitfield(u8)]
pub struct PduFlags {
    pub hdgstf: bool,
    pub ddgstf: bool,
    pub last_pdu: bool,
    pub success: bool,
    #[bits(4)]
    __: u8,
}

wire_struct! {
    /// ICReq and ICResp.
    Initialize[120] {
        pub pfv: u16,
        /// The alignment that its sender wants for data, in dwords and zero-based.
        pub pda: u8,
        /// See [`Digests`].
        pub dgst: u8,
        /// MAXR2T from the host, MAXH2CDATA from the controller.
        pub limit: u32,
        reserved16: [u8; 112],
    }
}

#[bitfield(u8)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
    #[bits(6)]
    __: u8,
}

wire_struct! {
    /// H2CData, C2HData and R2T.
    Transfer[16] {
        pub cccid: u16,
        pub ttag: u16,
        pub offset: u32,
        pub length: u32,
        pub reserved: u32,
    }
}

open_enum! {
    /// Why a connection is terminated.
    FatalError(u16) {
        INVALID_HEADER_FIELD = 1,
        SEQUENCE_ERROR = 2,
        HEADER_DIGEST_ERROR = 3,
        DATA_OUT_OF_RANGE = 4,
        DATA_LIMIT_EXCEEDED = 5,
        UNSUPPORTED_PARAMETER = 6,
    }
}

wire_struct! {
    /// H2CTermReq and C2HTermReq. Their data is the header at fault.
    Terminate[16] {
        pub fes: FatalError,
        pub fei: [u8; 4],
        pub reserved: [u8; 10],
    }
}
