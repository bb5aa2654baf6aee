//! Submission and completion queue entries.

use bitfield_struct::bitfield;

use crate::Status;

/// The namespace ID that names every namespace.
pub const ALL_NAMESPACES: u32 = u32::MAX;

wire_struct! {
    /// A submission queue entry (section 4.2).
    Command[64] {
        pub opcode: u8,
        /// See [`CommandFlags`].
        pub flags: u8,
        pub cid: u16,
        pub nsid: u32,
        pub cdw2: u32,
        pub cdw3: u32,
        pub mptr: u64,
        pub prp1: u64,
        pub prp2: u64,
        pub cdw10: u32,
        pub cdw11: u32,
        pub cdw12: u32,
        pub cdw13: u32,
        pub cdw14: u32,
        pub cdw15: u32,
    }
}

open_enum! {
    /// An SGL descriptor's type in the upper four bits, and its subtype in the lower.
    SglKind(u8) {
        DATA = 0x00,
        IN_CAPSULE = 0x01,
        SEGMENT = 0x20,
        LAST_SEGMENT = 0x30,
        TRANSPORT = 0x5a,
    }
}

wire_struct! {
    /// A scatter gather list descriptor (section 4.4).
    SglDescriptor[16] {
        pub address: u64,
        pub length: u32,
        pub reserved: [u8; 3],
        pub kind: SglKind,
    }
}

impl Command {
    /// The data pointer, read as a descriptor.
    pub fn sgl(&self) -> SglDescriptor {
        zerocopy::transmute!([self.prp1, self.prp2])
    }

    /// Makes the data pointer a descriptor of `length` bytes at address 0.
    pub fn set_sgl(&mut self, kind: SglKind, length: u32) {
        self.flags = CommandFlags::from(self.flags).with_psdt(1).into();
        let descriptor = SglDescriptor { length, kind, ..SglDescriptor::default() };
        [self.prp1, self.prp2] = zerocopy::transmute!(descriptor);
    }

    /// Whether its opcode says that data goes to the controller.
    pub fn sends_data(&self) -> bool {
        self.opcode & 3 == 1
    }

    /// Whether its opcode says that data comes from the controller.
    pub fn receives_data(&self) -> bool {
        self.opcode & 3 == 2
    }
}

/// Bits 15:8 of command dword 0.
#[bitfield(u8)]
pub struct CommandFlags {
    #[bits(2)]
    pub fuse: u8,
    #[bits(4)]
    __: u8,
    /// Zero for PRPs, otherwise SGLs.
    #[bits(2)]
    pub psdt: u8,
}

wire_struct! {
    /// A completion queue entry (section 4.6).
    Completion[16] {
        /// Dwords 0 and 1.
        pub result: u64,
        pub sq_head: u16,
        pub sq_id: u16,
        pub cid: u16,
        /// See [`CompletionStatus`].
        pub status: u16,
    }
}

/// The upper half of completion dword 3.
#[bitfield(u16)]
pub struct CompletionStatus {
    pub phase: bool,
    #[bits(15)]
    pub status: u16,
}

impl Completion {
    /// The status without the phase tag.
    pub fn status(&self) -> Status {
        Status(CompletionStatus::from(self.status).status())
    }

    /// The phase tag.
    pub fn phase(&self) -> bool {
        CompletionStatus::from(self.status).phase()
    }
}
