//! The blocks that frame the metadata, and where things are on the volume.

use std::ops::Range;

use crc_fast::crc32_iscsi;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::error::{Error, Result, damaged};

pub(crate) const BLOCK: usize = 4096;
const VERSION: u32 = 1;
/// The blocks of the two copies of the [`Root`].
pub(crate) const ROOTS: [u64; 2] = [1, 2];
/// The most blocks of a journaled transaction, with its commit record.
pub(crate) const LONGEST_TRANSACTION: u64 = 32;
/// The most bytes that a write takes at a time.
pub(crate) const LARGEST_WRITE: usize = 1 << 20;
/// Blocks that files cannot fill. Data is never overwritten in place, so without them an overwrite
/// would fail on a full volume.
pub(crate) const SPARE_BLOCKS: u64 = (LARGEST_WRITE / BLOCK) as u64 + 1;
/// The most journals of a file system.
pub const MOST_STREAMS: u16 = 64;
/// The volume's sizes, in blocks: 8 MiB to 16 TiB.
const SIZES: Range<u64> = 1 << 11..(1 << 32) + 1;

pub(crate) fn blocks_for(bytes: u64) -> u64 {
    bytes.div_ceil(BLOCK as u64)
}

/// Fills the last block with zeros.
pub(crate) fn pad(bytes: &mut Vec<u8>) {
    bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
}

/// A block that holds a magic word, a structure, and the CRC-32C of both.
pub(crate) trait Sealed: FromBytes + IntoBytes + Immutable + Sized {
    const MAGIC: &[u8; 8];

    fn seal(&self) -> Vec<u8> {
        let mut block = Vec::with_capacity(BLOCK);
        block.extend_from_slice(Self::MAGIC);
        block.extend_from_slice(self.as_bytes());
        block.extend(crc32_iscsi(&block).to_le_bytes());
        pad(&mut block);
        block
    }

    fn unseal(block: &[u8]) -> Option<Self> {
        let (value, rest) = Self::read_from_prefix(block.strip_prefix(Self::MAGIC)?).ok()?;
        let checksum = crc32_iscsi(&block[..block.len() - rest.len()]);
        rest.starts_with(&checksum.to_le_bytes()).then_some(value)
    }
}

/// Block 0. It never changes, and the rest of the layout follows from it.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Superblock {
    version: u32,
    pub(crate) streams: u32,
    /// Tells this file system's blocks from those of an earlier one on the volume.
    pub(crate) id: u64,
    pub(crate) blocks: u64,
}

impl Sealed for Superblock {
    const MAGIC: &[u8; 8] = b"RioFS\0sb";
}

impl Superblock {
    pub(crate) fn new(id: u64, blocks: u64, streams: u32) -> Result<Self> {
        let unsuitable = |why| Err(Error::Unsuitable(why));
        if !SIZES.contains(&blocks) {
            let size = blocks / 256;
            return unsuitable(format!("the volume has {size} MiB; RioFS needs 8 MiB to 16 TiB"));
        }
        if !(1..=MOST_STREAMS.into()).contains(&streams) {
            return unsuitable(format!("RioFS has 1 to {MOST_STREAMS} streams, not {streams}"));
        }
        Ok(Self { version: VERSION, streams, id, blocks })
    }

    /// Parses a block that starts with the magic word.
    pub(crate) fn parse(block: &[u8]) -> Result<Self> {
        let (Self { version, .. }, _) =
            Self::read_from_prefix(&block[Self::MAGIC.len()..]).expect("a block is larger");
        if version != VERSION {
            return Err(Error::Unsuitable(format!(
                "the volume has RioFS version {version}, and this flashrig reads version {VERSION}"
            )));
        }
        match Self::unseal(block) {
            Some(it) => Self::new(it.id, it.blocks, it.streams).or_else(|e| damaged(e.to_string())),
            None => damaged("the superblock fails its checksum"),
        }
    }

    /// A sixteenth of the volume, or 64 MiB if that is less, is shared among the journals.
    pub(crate) fn journal(&self, stream: usize) -> Range<u64> {
        let blocks = (self.blocks / 16).min(1 << 14) / u64::from(self.streams);
        let start = 3 + stream as u64 * blocks;
        start..start + blocks
    }

    /// One of the two checkpoint areas. Of its 128 bytes for each block of the volume, names and
    /// inodes cannot take more than 80, nor extents more than 33. So a snapshot always fits.
    pub(crate) fn area(&self, which: u32) -> Range<u64> {
        let blocks = self.blocks / 32;
        let start = self.journal(self.streams as usize).start + u64::from(which) * blocks;
        start..start + blocks
    }

    /// The most bytes that the records of names and inodes may take.
    pub(crate) fn name_budget(&self) -> u64 {
        self.blocks * 64
    }

    /// The most that they take after a crash, which may keep new names and bring back old ones.
    pub(crate) fn name_limit(&self) -> u64 {
        self.blocks * 80
    }

    pub(crate) fn data(&self) -> Range<u64> {
        self.area(2).start..self.blocks
    }

    /// The blocks that files can fill.
    pub(crate) fn capacity(&self) -> u64 {
        self.blocks - self.data().start - SPARE_BLOCKS
    }
}

/// Says which checkpoint is in force.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Root {
    pub(crate) file_system: u64,
    /// Counts checkpoints. The journals' transactions of other epochs are void.
    pub(crate) epoch: u64,
    /// The blocks in use, from the area's start.
    pub(crate) blocks: u64,
    pub(crate) area: u32,
    pub(crate) checksum: u32,
}

impl Sealed for Root {
    const MAGIC: &[u8; 8] = b"RioFS\0rt";
}

/// Follows the blocks with a transaction's records in a journal.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Commit {
    pub(crate) file_system: u64,
    pub(crate) epoch: u64,
    /// Counts across all journals.
    pub(crate) transaction: u64,
    pub(crate) blocks: u32,
    pub(crate) checksum: u32,
}

impl Sealed for Commit {
    const MAGIC: &[u8; 8] = b"RioFS\0tx";
}
