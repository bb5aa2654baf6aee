//! The host's side of the interface: [`Drive`], and the ways to reach one.
//!
//! Like the firmware, a [`Drive`] owns no clock. Code that is written against it runs unchanged on
//! a firmware process in real time, and on the firmware itself in virtual time.
//!
//! ```
//! use flashrig_drive::{Clock, Drive, Driver, Nanos, Shape, VirtualClock};
//! use flashrig_firmware::{Firmware, Profile};
//! use flashrig_nvme::{Command, io::IoOpcode};
//!
//! let firmware = Firmware::new(&Profile::default(), "example", true)?;
//! let mut drive = Driver::in_virtual_time(firmware, Shape::new(1, 4096))?;
//! let mut clock = VirtualClock::default();
//! drive.write_buffer(0, &[7; 4096]);
//! drive.submit(0, Command::on_blocks(IoOpcode::WRITE, 0, 8).with_fua(), 4096);
//! let completion = loop {
//!     let next = drive.poll(clock.now(), Nanos::NEVER)?;
//!     clock.wait_until(next);
//!     if let Some(completion) = drive.reap(clock.now())? {
//!         break completion;
//!     }
//! };
//! assert!(completion.status.is_success());
//! assert_eq!(clock.now().0, 257_280);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod block;
mod clock;
mod driver;
mod in_process;
#[doc(hidden)]
pub mod nodes;
mod passthrough;
mod pmr;
mod ring;
mod tcp;
pub mod ublk;
mod vfio;
mod vfio_user;
mod watch;

use std::os::fd::BorrowedFd;

use flashrig_nvme::identify::IdentifyNamespace;
use flashrig_nvme::{Command, Status};

pub use self::block::BlockDevice;
pub use self::clock::{Clock, RealClock, VirtualClock};
pub use self::driver::{Driver, Shape, Wait};
pub use self::in_process::InProcess;
pub use self::passthrough::Passthrough;
pub use self::pmr::{MappedPmr, Pmr};
pub use self::tcp::{Tcp, TcpTarget};
pub use self::vfio::{PciAddress, Vfio};
pub use self::vfio_user::VfioUser;
pub use self::watch::Watch;
pub use flashrig_flash::{Nanos, Tag};

/// After this long, one who sleeps for an interrupt looks for completions anyway.
const LONGEST_SLEEP: Nanos = Nanos::micros(100_000);

/// Why a drive cannot be used. A command that fails is no such error: it has a status.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum Error {
    #[error("lost the connection to the drive: {0}")]
    Connection(String),

    #[error("cannot get memory for the queues and buffers: {0}")]
    Memory(std::io::Error),

    #[error("the drive {0}")]
    Controller(String),

    #[error("{0}")]
    Shape(String),

    #[error("cannot use {0}")]
    Device(String),

    #[error("cannot {0}: {1}")]
    Linux(String, std::io::Error),
}

/// The size of a drive, and of its host's queue.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Info {
    /// Bytes in the namespace.
    pub capacity: u64,
    /// Bytes in a logical block.
    pub block_size: u32,
    /// Tags count from 0 to one below this.
    pub depth: u16,
    /// Bytes in each tag's buffer.
    pub buffer_bytes: usize,
}

impl Info {
    /// For a [`Drive`] that is made of others.
    pub fn of_layer(capacity: u64, block_size: u32, shape: Shape) -> Self {
        Self { capacity, block_size, depth: shape.depth, buffer_bytes: shape.buffer_bytes }
    }

    fn new(namespace: &IdentifyNamespace, shape: Shape) -> Result<Self, Error> {
        let block_size = 1u32.checked_shl(namespace.format().lbads.into());
        let block_size = block_size.ok_or(Error::Controller("has no usable format".into()))?;
        let capacity = namespace.nsze.saturating_mul(block_size.into());
        Ok(Self::of_layer(capacity, block_size, shape))
    }
}

/// The end of a command.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Completed {
    /// Its tag, which is free again.
    pub tag: Tag,
    /// How it went.
    pub status: Status,
    /// Completion dwords 0 and 1.
    pub result: u64,
}

impl Completed {
    /// For a [`Drive`] that is made of others.
    pub fn new(tag: Tag, status: Status, result: u64) -> Self {
        Self { tag, status, result }
    }
}

/// A namespace that takes NVMe commands. Each tag has a data buffer of its own.
pub trait Drive {
    /// Its size.
    fn info(&self) -> Info;

    /// Queues a command that uses the first `bytes` of the free tag's buffer. The drive fills in
    /// the command ID and the data pointer.
    fn submit(&mut self, tag: Tag, command: Command, bytes: usize);

    /// Says that a command at this byte will be submitted soon. That changes no result, but lets
    /// a drive in virtual time hide a miss of the CPU's cache, as a real one does by batching.
    fn anticipate(&mut self, _offset: u64) {}

    /// Sends what is queued, and lets the drive catch up with `now`. Returns when to reap and poll
    /// again, unless something is submitted first.
    ///
    /// The caller promises to submit nothing more before `quiet_until`, or before it has reaped a
    /// completion. Virtual time runs faster for that; `now` promises nothing.
    fn poll(&mut self, now: Nanos, quiet_until: Nanos) -> Result<Nanos, Error>;

    /// For a caller that waits for other things too, in place of letting [`poll`](Self::poll)
    /// sleep. Call it after `poll`. It returns a descriptor, always the same, that turns readable
    /// when it is time to reap; or none, if the caller is to go on as `poll` has said.
    fn prepare_to_sleep(&mut self) -> Result<Option<BorrowedFd<'_>>, Error> {
        Ok(None)
    }

    /// Takes a completion, if there is one by `now`.
    fn reap(&mut self, now: Nanos) -> Result<Option<Completed>, Error>;

    /// Copies from the start of a tag's buffer.
    fn read_buffer(&self, tag: Tag, into: &mut [u8]);

    /// Copies to it.
    fn write_buffer(&mut self, tag: Tag, data: &[u8]);

    /// Runs an admin command to its end, with up to 4 KiB of `data` in the direction that its
    /// opcode says. Gives completion dwords 0 and 1, or the status that it failed with, which is
    /// Invalid Opcode where there is no admin queue. In virtual time it must not need the flash.
    fn admin(
        &mut self,
        _now: Nanos,
        _command: Command,
        _data: &mut [u8],
    ) -> Result<Result<u64, Status>, Error> {
        Ok(Err(Status::INVALID_OPCODE))
    }

    /// Its Persistent Memory Region. None if it has none, or if this way to the drive does not
    /// reach it.
    fn pmr(&mut self) -> Result<Option<Box<dyn Pmr>>, Error> {
        Ok(None)
    }
}
