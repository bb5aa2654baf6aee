//! The flash behind a drive: NAND timing, a page-mapped FTL with garbage collection, a write cache
//! and the DRAM that holds the bytes.
//!
//! [`Flash`] is a discrete-event model that owns no clock. The caller submits requests, passes in
//! the time and asks for the next deadline. It is addressed in bytes and knows no NVMe.

mod cache;
mod config;
mod engine;
mod folder;
mod ftl;
mod host_memory;
mod journal;
mod memory;
mod precondition;
mod stats;
mod store;
mod units;
mod window;

pub use config::{CacheConfig, Config, ConfigError, GcConfig, Geometry, Suspend, Timing};
pub use engine::{DieStatus, Failure, Flash, Host, Location, Permit, PowerCut, Request, Tag};
pub use folder::{Area, Folder, StateError};
pub use ftl::victim::victim_policies;
pub use host_memory::watch_host_memory;
pub use memory::OutOfMemory;
pub use precondition::{Precondition, PreconditionError};
pub use stats::{ReadTime, Stats};
pub use units::{Bytes, Nanos, PAGE};
pub use window::WindowFormula;

/// Opens a function in which users set breakpoints. A debugger stops at a function's first
/// instruction, and sees the arguments only if that does not belong to an inlined callee.
#[doc(hidden)]
#[macro_export]
#[collapse_debuginfo(yes)]
macro_rules! breakpoint_site {
    () => {
        #[allow(unsafe_code)]
        // SAFETY: the instruction does nothing.
        unsafe {
            std::arch::asm!("nop", options(nostack, preserves_flags));
        }
    };
}
