//! A mounted file system. Changes stay in memory until a transaction takes them.

mod commit;
mod data;
mod names;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use flashrig_ordered::Volume;
use rustc_hash::FxHashMap;
use rustix::io::Errno;

pub use self::commit::Ticket;
use self::commit::{Flight, Journal};
use crate::checkpoint::Checkpoints;
use crate::disk::{Disk, Order};
use crate::error::Result;
use crate::extents::FreeBlocks;
use crate::format::{BLOCK, Superblock};
use crate::record::{Attributes, Ino, entry_bytes, inode_bytes};
use crate::recover::{Recovered, recover};
use crate::tree::{Name, ROOT, Tree};

type Page = Box<[u8; BLOCK]>;

/// What has happened to an inode since its last transaction.
#[derive(Default)]
struct Dirty {
    is_new: bool,
    /// Data that has no block yet. The file's extents have holes there.
    pages: BTreeMap<u64, Page>,
    holes: Vec<Range<u64>>,
    /// Blocks that it has given up, but would have again after a crash.
    freed: Vec<Range<u64>>,
    /// Names that it got or lost, with their directories.
    names: Vec<(Ino, Name)>,
}

/// What `stat` shows.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Stat {
    /// The stored part.
    pub attributes: Attributes,
    /// Hard links.
    pub links: u32,
    /// Blocks of 4 KiB with data.
    pub blocks: u64,
}

/// What `statfs` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Blocks of 4 KiB that files can fill.
    pub blocks: u64,
    /// Those that they have not.
    pub free_blocks: u64,
    /// Inodes in use.
    pub files: u64,
    /// How many more there is room for, with names of 16 bytes.
    pub free_files: u64,
}

/// The attributes to change.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs, reason = "the fields are those of `Attributes`")]
pub struct Change {
    pub size: Option<u64>,
    pub atime: Option<i64>,
    pub mtime: Option<i64>,
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
}

/// RioFS on a volume. It leaves permissions to its caller. Dropping it is like a crash.
pub struct FileSystem {
    pub(crate) disk: Disk,
    layout: Superblock,
    checkpoints: Checkpoints,
    tree: Tree,
    last_ino: Ino,

    free: FreeBlocks,
    /// Blocks in files, with the dirty pages.
    used: u64,
    dirty: BTreeMap<Ino, Dirty>,
    dirty_pages: u64,
    /// Directories with a rename that is not committed.
    moved: BTreeSet<Ino>,
    /// The last transaction with such renames. It builds on all earlier ones.
    last_move: u64,
    /// Partly filled last blocks of files, by their place, so that an append need not read.
    tails: FxHashMap<u64, Page>,

    journals: Vec<Journal>,
    /// The records of all transactions since the checkpoint, in the order of their IDs.
    journaled: Vec<u8>,
    /// What names and inodes took at the checkpoint.
    checkpointed_names: u64,
    last_transaction: u64,
    /// The transactions that a crash could still undo.
    flights: BTreeMap<u64, Flight>,
}

/// Nanoseconds since 1970, or the nearest that can be stored.
pub(crate) fn nanos(time: SystemTime) -> i64 {
    let saturated = |span: std::time::Duration| span.as_nanos().try_into().unwrap_or(i64::MAX);
    time.duration_since(UNIX_EPOCH).map_or_else(|early| -saturated(early.duration()), saturated)
}

pub(crate) fn now() -> i64 {
    nanos(SystemTime::now())
}

impl FileSystem {
    /// Recovers and verifies the file system. One that is refused is not written to.
    pub fn mount(volume: Volume, order: Order) -> Result<Self> {
        let mut disk = Disk::new(volume, order);
        let Recovered { layout, checkpoints, tree, free, journaled, summary } = recover(&mut disk)?;
        let mut this = Self {
            disk,
            layout,
            checkpoints,
            last_ino: tree.inodes.keys().copied().max().unwrap_or(ROOT),
            tree,
            free,
            used: summary.used_blocks,
            dirty: BTreeMap::new(),
            dirty_pages: 0,
            moved: BTreeSet::new(),
            last_move: 0,
            tails: FxHashMap::default(),
            journals: vec![Journal::default(); layout.streams as usize],
            journaled,
            checkpointed_names: 0,
            last_transaction: 0,
            flights: BTreeMap::new(),
        };
        // The new epoch voids whatever a crash left in the journals.
        this.checkpoint()?;
        this.checkpoints.renumber(&mut this.disk)?;
        Ok(this)
    }

    /// Makes everything durable, and leaves the journals empty.
    pub fn unmount(mut self) -> Result<()> {
        self.checkpoint()?;
        self.disk.close()
    }

    /// An inode's attributes.
    pub fn stat(&self, ino: Ino) -> Result<Stat> {
        let inode = self.tree.get(ino)?;
        let links = match &inode.directory {
            Some(directory) if inode.names > 0 => 2 + directory.subdirectories,
            _ => inode.names,
        };
        let pages = self.dirty.get(&ino).map_or(0, |dirty| dirty.pages.len() as u64);
        Ok(Stat { attributes: inode.attributes, links, blocks: inode.extents.blocks() + pages })
    }

    /// Changes attributes. A size truncates or extends a regular file.
    pub fn change(&mut self, ino: Ino, change: Change) -> Result<Stat> {
        self.tree.get(ino)?;
        if let Some(size) = change.size {
            self.truncate(ino, size)?;
        }
        let it = self.touch(ino);
        it.mode = change.mode.map_or(it.mode, |mode| it.mode & !0o7777 | mode & 0o7777);
        (it.uid, it.gid) = (change.uid.unwrap_or(it.uid), change.gid.unwrap_or(it.gid));
        (it.atime, it.mtime) = (change.atime.unwrap_or(it.atime), change.mtime.unwrap_or(it.mtime));
        self.stat(ino)
    }

    /// How full the file system is.
    pub fn usage(&self) -> Usage {
        let blocks = self.layout.capacity();
        Usage {
            blocks,
            free_blocks: blocks - self.used,
            files: self.tree.inodes.len() as u64,
            free_files: self.room_for_names() / (inode_bytes(&[]) + entry_bytes(&[0; 16])),
        }
    }

    /// Keeps an inode usable after its last name has gone, until it is released.
    pub fn hold(&mut self, ino: Ino) -> Result<()> {
        self.tree.inodes.get_mut(&ino).ok_or(Errno::NOENT)?.holds += 1;
        Ok(())
    }

    /// Undoes so many holds.
    pub fn release(&mut self, ino: Ino, holds: u64) {
        if let Some(inode) = self.tree.inodes.get_mut(&ino) {
            inode.holds = inode.holds.saturating_sub(holds);
            self.empty_if_unused(ino);
        }
    }

    /// The inode itself goes with its next transaction.
    fn empty_if_unused(&mut self, ino: Ino) {
        let inode = self.tree.known(ino);
        if inode.names == 0 && inode.holds == 0 {
            self.discard(ino, 0..u64::MAX);
        }
    }

    fn room_for_names(&self) -> u64 {
        self.layout.name_budget().saturating_sub(self.tree.name_bytes)
    }

    /// Notes that an inode's attributes change now, and returns them.
    fn touch(&mut self, ino: Ino) -> &mut Attributes {
        self.dirty.entry(ino).or_default();
        let attributes = &mut self.tree.known(ino).attributes;
        attributes.ctime = now();
        attributes
    }

    /// The same, for a change of its contents.
    fn modify(&mut self, ino: Ino) -> &mut Attributes {
        let attributes = self.touch(ino);
        attributes.mtime = attributes.ctime;
        attributes
    }
}
