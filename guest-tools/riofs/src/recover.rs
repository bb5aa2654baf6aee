//! Reads a volume's metadata, and replays its journals in memory. Nothing here writes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crc_fast::crc32_iscsi;
use flashrig_ordered::Volume;

use crate::checkpoint::Checkpoints;
use crate::disk::{Disk, Order};
use crate::error::{Error, Result, damaged};
use crate::extents::{FreeBlocks, length};
use crate::format::{BLOCK, Commit, LONGEST_TRANSACTION, Sealed, Superblock};
use crate::record::Record;
use crate::tree::Tree;

/// What [`check`] found in a sound file system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// Inodes that are not directories.
    pub files: u64,
    /// With the root.
    pub directories: u64,
    /// Blocks of 4 KiB with files' data.
    pub used_blocks: u64,
    /// Transactions in the journals that the next mount replays.
    pub replayed: u64,
    /// Those that it drops, because a crash lost one that they built on.
    pub dropped: u64,
}

pub(crate) struct Recovered {
    pub(crate) layout: Superblock,
    pub(crate) checkpoints: Checkpoints,
    pub(crate) tree: Tree,
    pub(crate) free: FreeBlocks,
    /// The records that were replayed from the journals.
    pub(crate) journaled: Vec<u8>,
    pub(crate) summary: Summary,
}

/// Verifies all metadata, as a mount would find it.
pub fn check(volume: Volume) -> Result<Summary> {
    let mut disk = Disk::new(volume, Order::Rio);
    let summary = recover(&mut disk)?.summary;
    disk.close().map(|()| summary)
}

pub(crate) fn recover(disk: &mut Disk) -> Result<Recovered> {
    let layout = superblock(disk)?;
    let (checkpoints, records) = Checkpoints::load(disk, layout)?;
    let mut tree = Tree::default();
    tree.apply(&records)?;

    let mut transactions = BTreeMap::new();
    for stream in 0..layout.streams as usize {
        scan(disk, layout.journal(stream), (layout.id, checkpoints.epoch()), &mut transactions)?;
    }
    // In the order of their IDs, so that where journals disagree the latest wins.
    let (mut replayed, mut journaled) = (BTreeSet::new(), Vec::new());
    for (&id, records) in &transactions {
        let mut earlier = Record::parse_all(records).map_while(|record| match record {
            Ok(Record::After(earlier)) => Some(earlier),
            _ => None,
        });
        if earlier.all(|earlier| replayed.contains(&earlier)) {
            tree.apply(records)?;
            replayed.insert(id);
            Record::parse_all(records).flatten().for_each(|record| record.write(&mut journaled));
        }
    }

    let free = tree.verify(layout.data())?;
    let directories = tree.directories().count() as u64;
    let summary = Summary {
        files: tree.inodes.len() as u64 - directories,
        directories,
        used_blocks: length(&layout.data()) - free.count(),
        replayed: replayed.len() as u64,
        dropped: (transactions.len() - replayed.len()) as u64,
    };
    if summary.used_blocks > layout.capacity() || tree.name_bytes > layout.name_limit() {
        return damaged("it has more data or names than its size allows");
    }
    Ok(Recovered { layout, checkpoints, tree, free, journaled, summary })
}

fn superblock(disk: &mut Disk) -> Result<Superblock> {
    let block = disk.read(0..1)?;
    if !block.starts_with(Superblock::MAGIC) {
        return Err(Error::Unsuitable(
            "the ordered volume holds no RioFS: its first block is no superblock".into(),
        ));
    }
    let layout @ Superblock { blocks, streams, .. } = Superblock::parse(&block)?;
    if (blocks, streams) != disk.shape() {
        let (own_blocks, own_streams) = disk.shape();
        return Err(Error::Unsuitable(format!(
            "the file system was made for {blocks} blocks and {streams} streams, \
             but the volume has {own_blocks} and {own_streams}"
        )));
    }
    Ok(layout)
}

/// Collects a journal's transactions by ID. A commit record is never durable before what precedes
/// it in its stream, so anything wrong before one is damage and not a crash.
fn scan(
    disk: &mut Disk,
    journal: Range<u64>,
    (file_system, epoch): (u64, u64),
    transactions: &mut BTreeMap<u64, Vec<u8>>,
) -> Result<()> {
    // Far enough to see past one transaction whose commit record is damaged.
    const WINDOW: u64 = 2 * LONGEST_TRANSACTION;
    let (mut start, mut read, mut window) = (journal.start, journal.start, Vec::new());
    loop {
        let commit = window.chunks(BLOCK).enumerate().find_map(|(at, block)| {
            let own = Commit::unseal(block).filter(|it| it.file_system == file_system);
            own.filter(|it| it.epoch >= epoch).zip(Some(at))
        });
        let Some((commit, blocks)) = commit else {
            let end = journal.end.min(start + WINDOW);
            if read == end {
                return Ok(());
            }
            window.extend(disk.read(read..end)?);
            read = end;
            continue;
        };
        // It would come alive with a later checkpoint.
        if commit.epoch > epoch {
            return damaged(format!(
                "the journal's transaction at block {start} is newer than the root"
            ));
        }
        let records = window[..blocks * BLOCK].to_vec();
        if commit.blocks as usize != blocks || commit.checksum != crc32_iscsi(&records) {
            return damaged(format!(
                "the journal's transaction at block {start} fails its checksum"
            ));
        }
        if transactions.insert(commit.transaction, records).is_some() {
            return damaged(format!("the journals have transaction {} twice", commit.transaction));
        }
        window.drain(..(blocks + 1) * BLOCK);
        start += blocks as u64 + 1;
    }
}
