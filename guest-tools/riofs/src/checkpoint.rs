//! The metadata's home: a snapshot, followed by the records of each checkpoint since.

use crc_fast::{CrcAlgorithm, Digest};

use crate::disk::Disk;
use crate::error::{Result, damaged};
use crate::extents::length;
use crate::format::{BLOCK, ROOTS, Root, Sealed, Superblock, blocks_for, pad};

/// Far below the epochs that are refused, so that a file system never counts its way to those.
const RENUMBER_AT: u64 = 1 << 62;

pub(crate) struct Checkpoints {
    layout: Superblock,
    root: Root,
    /// Of the area's blocks in use.
    digest: Digest,
    /// The roots' blocks, in the order to write them: one that is stale or torn goes first.
    copies: [u64; 2],
}

impl Checkpoints {
    /// For a new file system, which has none yet.
    pub(crate) fn new(layout: Superblock) -> Self {
        let root = Root { file_system: layout.id, epoch: 0, blocks: 0, area: 1, checksum: 0 };
        Self { layout, root, digest: Digest::new(CrcAlgorithm::Crc32Iscsi), copies: ROOTS }
    }

    /// Finds the checkpoint in force, and returns its records too.
    pub(crate) fn load(disk: &mut Disk, layout: Superblock) -> Result<(Self, Vec<u8>)> {
        let blocks = disk.read(ROOTS[0]..ROOTS[1] + 1)?;
        let copies = blocks.chunks(BLOCK).zip([[ROOTS[1], ROOTS[0]], ROOTS]);
        let roots = copies.filter_map(|(block, copies)| Some((Root::unseal(block)?, copies)));
        let own = roots.filter(|(root, _)| root.file_system == layout.id);
        let Some((root, copies)) = own.max_by_key(|(root, _)| root.epoch) else {
            return damaged("both copies of the root fail their checksums");
        };
        if root.area > 1 || root.blocks > length(&layout.area(0)) || root.epoch >= 1 << 63 {
            return damaged("the root names a checkpoint that cannot exist");
        }
        let start = layout.area(root.area).start;
        let records = disk.read(start..start + root.blocks)?;
        let mut this = Self { root, copies, ..Self::new(layout) };
        this.digest.update(&records);
        if this.digest.finalize() != u64::from(root.checksum) {
            return damaged(format!("the checkpoint at block {start} fails its checksum"));
        }
        Ok((this, records))
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.root.epoch
    }

    /// Starts the epochs anew if they are high. The journals must be void.
    pub(crate) fn renumber(&mut self, disk: &mut Disk) -> Result<()> {
        if self.root.epoch < RENUMBER_AT {
            return Ok(());
        }
        // Their old transactions would come alive again.
        disk.zero(self.layout.journal(0).start..self.layout.area(0).start)?;
        self.root.epoch = 0;
        self.append(disk, Vec::new())
    }

    pub(crate) fn has_room_for(&self, records: &[u8]) -> bool {
        self.root.blocks + blocks_for(records.len() as u64) <= length(&self.layout.area(0))
    }

    /// Starts afresh in the other area.
    pub(crate) fn replace(&mut self, disk: &mut Disk, snapshot: Vec<u8>) -> Result<()> {
        (self.root.area, self.root.blocks) = (1 - self.root.area, 0);
        self.digest.reset();
        self.append(disk, snapshot)
    }

    /// Adds records and begins an epoch. They and all plain writes so far are durable on return.
    pub(crate) fn append(&mut self, disk: &mut Disk, mut records: Vec<u8>) -> Result<()> {
        assert!(self.has_room_for(&records), "a snapshot always fits");
        pad(&mut records);
        self.digest.update(&records);
        let end = self.layout.area(self.root.area).start + self.root.blocks;
        self.root.blocks += blocks_for(records.len() as u64);
        self.root.checksum = self.digest.finalize() as u32;
        self.root.epoch += 1;
        disk.write(end, &records)?;
        disk.flush()?;
        // With both alike, damage to one cannot bring back an older state.
        self.copies.iter().try_for_each(|&copy| {
            disk.write(copy, &self.root.seal())?;
            disk.flush()
        })
    }
}
