//! RioFS: a file system whose `fsync` sends data, metadata and commit record as ordered groups,
//! and waits once.
//!
//! [`FileSystem`] has the operations, and runs in real or virtual time as its volume does.
//! [`Mounted`] serves it to Linux through FUSE. All metadata is kept in memory. It is stored as
//! records, in a journal for each stream and in a checkpoint. Data is never overwritten in place.

mod checkpoint;
mod disk;
mod error;
mod extents;
mod format;
mod fs;
mod fuse;
mod mkfs;
mod record;
mod recover;
mod tree;

pub use self::disk::Order;
pub use self::error::Error;
pub use self::format::MOST_STREAMS;
pub use self::fs::{Change, FileSystem, Stat, Ticket, Usage};
pub use self::fuse::Mounted;
pub use self::mkfs::mkfs;
pub use self::record::{Attributes, Ino};
pub use self::recover::{Summary, check};
pub use self::tree::ROOT;
