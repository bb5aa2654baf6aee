//! The firmware of an NVMe 1.4 drive: controllers in front of one flash array.
//!
//! [`Firmware`] owns no clock, thread or socket. Commands reach it through a [`Transport`], of
//! which [`Pcie`] is the one with queues in the host's memory. A [`Profile`] describes the drive.

mod admin;
mod arbitration;
mod command_log;
mod controller;
mod counters;
mod faults;
mod firmware;
mod health;
mod interrupts;
mod io;
mod latencies;
mod live;
mod namespace;
mod ordering;
mod pcie;
mod pmr;
mod power;
mod predictable;
pub mod profile;
mod service;
mod transport;

pub use command_log::{CommandRecord, LogEvent};
pub use counters::Stats;
pub use firmware::{Firmware, Port};
pub use latencies::Latencies;
pub use pcie::{Bus, Pcie, SharedMemory, Unmapped};
pub use pmr::Pmr;
pub use profile::Profile;
pub use transport::{Backlog, Kind, NewQueue, QueueId, Reach, Response, Transport};

/// The PCI vendor ID, which Identify repeats. It is the one that emulated devices commonly use.
pub const VENDOR_ID: u16 = 0x1234;

/// The PCI device ID.
pub const DEVICE_ID: u16 = 0x0f1a;

/// The most bytes that one command moves.
pub const MAX_TRANSFER: usize = 1 << 20;
