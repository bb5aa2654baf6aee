//! The initiator of ordered writes, after Rio (Liao, Yang and Shu, EuroSys 2023).
//!
//! A [`Volume`] is striped over drives, and has streams. Each stream is a sequence of groups of
//! writes, which travel and are stored in any order. After a crash, [`Volume::setup`] leaves an
//! exact prefix of each stream's groups. `examples/journal.rs` is a whole program.
//!
//! Recovery erases what lies past the prefix, and does not bring old data back. So a block that
//! holds something of value must be written [in place](Flags::in_place). A block may pass to another
//! stream, or between ordered and plain writes, only once its last write is durable.

mod dial;
mod disk;
mod label;
mod link;
mod plain;
mod pump;
mod recovery;
pub mod rig;
mod stream;
mod volume;

use flashrig_drive::Drive;

pub use self::dial::open_drive;
pub use self::disk::Disk;
pub use self::label::Layout;
pub use self::recovery::{Recovery, StreamRecovery, Survey, inspect};
pub use self::volume::{Counters, Ticket, Volume};

/// Every offset and length is a multiple of this many bytes.
pub const BLOCK: usize = 4096;

/// One of a volume's drives.
pub type Member = Box<dyn Drive + Send>;

/// What went wrong.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A wrong call, or drives that are no sound volume.
    #[error("{0}")]
    Invalid(String),

    /// A drive has refused a read or a plain write. The volume goes on.
    #[error("{0}")]
    Refused(String),

    /// The volume is of no more use until it has been set up again.
    #[error("{0}")]
    Failed(String),
}

impl From<flashrig_drive::Error> for Error {
    fn from(cause: flashrig_drive::Error) -> Self {
        match cause {
            flashrig_drive::Error::Device(_) => Self::Invalid(cause.to_string()),
            _ => Self::Failed(cause.to_string()),
        }
    }
}

/// With this crate's error.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// How a request stands in its stream.
#[derive(Clone, Copy, Debug, Default)]
pub struct Flags {
    /// It is the last of its group.
    pub end: bool,
    /// It ends its group, and is done only when that and all earlier groups are durable.
    pub flush: bool,
    /// Recovery is not to erase its blocks, but to [list them](StreamRecovery::in_place).
    pub in_place: bool,
}

impl Flags {
    /// More of the group follows.
    pub const MORE: Self = Self { end: false, flush: false, in_place: false };
    /// The group ends.
    pub const END: Self = Self { end: true, ..Self::MORE };
    /// The group ends, and is to be made durable.
    pub const FLUSH: Self = Self { flush: true, ..Self::END };

    /// The same, for an update in place.
    pub const fn in_place(self) -> Self {
        Self { in_place: true, ..self }
    }
}
