//! Makes an empty file system.

use flashrig_drive::Clock;
use flashrig_ordered::{Layout, Member, Volume};
use rustix::fs::FileType;

use crate::checkpoint::Checkpoints;
use crate::disk::{Disk, Order};
use crate::error::Result;
use crate::format::{BLOCK, Sealed, Superblock};
use crate::fs::now;
use crate::record::{Attributes, Record};
use crate::tree::ROOT;

/// Makes an ordered volume of the drives, and RioFS on it with a journal for each stream. Drives
/// that hold anything are refused, unless the layout says to force it.
pub fn mkfs(drives: Vec<Member>, clock: impl Clock + Send + 'static, layout: Layout) -> Result<()> {
    // Refuses a wrong size before anything is erased. A stripe of each drive may go to its label.
    let smallest = drives.iter().map(|drive| drive.info().capacity).min().unwrap_or(0);
    let blocks = smallest.saturating_sub(layout.stripe.into()) / BLOCK as u64 * drives.len() as u64;
    Superblock::new(0, blocks, layout.streams.into())?;

    let mut disk = Disk::new(Volume::format(drives, clock, layout)?, Order::Rio);
    let (blocks, streams) = disk.shape();
    let superblock = Superblock::new(fastrand::u64(..), blocks, streams)?;
    let (mode, time) = (FileType::Directory.as_raw_mode() | 0o755, now());
    let root = Attributes { ino: ROOT, mode, ..Attributes::default() };
    let mut snapshot = Vec::new();
    Record::Inode(Attributes { atime: time, mtime: time, ctime: time, ..root })
        .write(&mut snapshot);
    Checkpoints::new(superblock).replace(&mut disk, snapshot)?;
    disk.write(0, &superblock.seal())?;
    disk.flush()?;
    disk.close()
}
