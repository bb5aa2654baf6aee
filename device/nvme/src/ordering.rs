//! flashrig's ordered writes: their attributes, and the I/O commands that manage their log.

use bitfield_struct::bitfield;

use crate::io::IoOpcode;
use crate::{Command, Status};

impl IoOpcode {
    /// Starts a new lease, and ends once all that earlier leases wrote is durable. CDW10 is the
    /// owner that the log must still have, or 0 to take it over. CDW11 is 1 to start an empty log.
    /// The result is the owner in dword 0 and the lease in dword 1.
    pub const ORDER_OPEN: Self = Self(0xb0);
    /// Returns a [`Summary`], and then a stream's [`Entry`]s from the one numbered CDW11. CDW10 is
    /// the length in dwords.
    pub const ORDER_LIST: Self = Self(0xb2);
    /// Says that a stream is durable on all targets up to the group CDW2, which frees its entries.
    pub const ORDER_SETTLE: Self = Self(0xb4);
    /// Likewise, and erases all later requests but those in place. The stream goes on from there.
    /// CDW11 is 1 if those requests will be sent again: the ones in place then stay listed.
    pub const ORDER_ROLL_BACK: Self = Self(0xb8);
}

impl Status {
    /// What should have come before it did not.
    pub const SEQUENCE_GAP: Self = Self(0x47c1);
    /// Its sequence numbers are used already, or have wrapped.
    pub const SEQUENCE_REPEATED: Self = Self(0x47c2);
    pub const UNKNOWN_STREAM: Self = Self(0x47c3);
    pub const LOG_FULL: Self = Self(0x47c4);
    /// An earlier write of the stream was lost. It takes a roll-back to go on.
    pub const STREAM_BROKEN: Self = Self(0x47c5);
    /// The drive has lost power or been opened again.
    pub const LEASE_EXPIRED: Self = Self(0x47c6);
    /// The drive has no PMR, or no sound log in it.
    pub const NO_LOG: Self = Self(0x47c7);
    /// The log has another owner.
    pub const TAKEN_OVER: Self = Self(0x47c8);
}

/// CDW12 of an ordered write, as far as its entry keeps it.
#[bitfield(u32)]
pub struct OrderCdw12 {
    /// Zero-based.
    pub nlb: u16,
    pub group_end: bool,
    pub split: bool,
    pub in_place: bool,
    pub flush: bool,
    #[bits(11)]
    __: u16,
    /// Only in a listed entry: its data is durable.
    pub persisted: bool,
}

/// CDW13 of an I/O command, above its hints.
#[bitfield(u32)]
pub struct OrderCdw13 {
    #[bits(12)]
    __: u16,
    pub ordered: bool,
    #[bits(2)]
    __: u8,
    /// The next two fields are valid.
    pub leased: bool,
    /// Counts a stream's ordered writes to this target under this lease, from 0. It wraps.
    pub turn: u8,
    pub lease: u8,
}

wire_struct! {
    /// The ordering attributes of one write.
    Entry[32] {
        pub slba: u64,
        /// The first and the last group that it belongs to.
        pub start: u32,
        pub end: u32,
        /// The group before `start` that had a write on this target.
        pub previous: u32,
        /// With the group's end: its writes on all targets.
        pub requests: u16,
        pub stream: u16,
        /// See [`OrderCdw12`].
        pub cdw12: u32,
        /// The log's own; zero in a list.
        pub check: u32,
    }
}

impl Entry {
    /// Those of an ordered write.
    pub fn of(command: &Command) -> Self {
        Self {
            slba: command.slba(),
            start: command.cdw2,
            end: command.cdw3,
            previous: command.cdw14,
            requests: command.cdw15 as u16,
            stream: command.stream(),
            cdw12: command.cdw12 & 0xf_ffff,
            check: 0,
        }
    }

    /// The ordered write that has them.
    pub fn command(&self) -> Command {
        Command {
            cdw2: self.start,
            cdw3: self.end,
            cdw12: self.cdw12,
            cdw13: OrderCdw13::new().with_ordered(true).into(),
            cdw14: self.previous,
            cdw15: u32::from(self.stream) << 16 | u32::from(self.requests),
            ..Command::on_blocks(IoOpcode::WRITE, self.slba, 1)
        }
    }

    pub fn flags(&self) -> OrderCdw12 {
        self.cdw12.into()
    }

    pub fn blocks(&self) -> u32 {
        u32::from(self.flags().nlb()) + 1
    }
}

wire_struct! {
    /// The start of a list.
    Summary[32] {
        /// The log's entries in all, the free ones, and those found torn at power-on.
        pub slots: u32,
        pub free: u32,
        pub torn: u32,
        pub streams: u16,
        /// 1 if a write needs a flush to be durable.
        pub is_volatile: u8,
        /// From here on about the stream. 1 if it needs a roll-back.
        pub is_broken: u8,
        /// The last group that is known to be durable on all targets.
        pub settled: u32,
        /// Its entries, and how many from the first on are all persisted.
        pub entries: u32,
        pub valid: u32,
        pub reserved: u32,
    }
}

impl Command {
    /// A command for namespace 1 about a stream and one of its groups.
    pub fn on_stream(opcode: IoOpcode, stream: u16, group: u32) -> Self {
        Self { cdw2: group, cdw15: u32::from(stream) << 16, ..Self::io(opcode) }
    }

    /// CDW15 bits 31:16.
    pub fn stream(&self) -> u16 {
        (self.cdw15 >> 16) as u16
    }

    /// The ordering bits of CDW13.
    pub fn order(&self) -> OrderCdw13 {
        self.cdw13.into()
    }
}
