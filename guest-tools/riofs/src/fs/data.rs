//! The contents of regular files.

use std::ops::Range;

use rustix::fs::FileType;
use rustix::io::Errno;

use super::{FileSystem, Page};
use crate::error::Result;
use crate::extents::length;
use crate::format::{BLOCK, LARGEST_WRITE, SPARE_BLOCKS, blocks_for};
use crate::record::Ino;
use crate::tree::{Inode, LARGEST_FILE};

/// With so many dirty pages, 16 MiB, all are committed without being asked for.
const MOST_DIRTY_PAGES: u64 = 4096;
const BYTES: u64 = BLOCK as u64;

/// The blocks that a range of bytes touches.
fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BYTES..blocks_for(bytes.end)
}

/// Copies where two pieces of a file overlap. Each comes with its offset.
fn copy_overlap((from_at, from): (u64, &[u8]), (to_at, to): (u64, &mut [u8])) {
    let start = from_at.max(to_at);
    let (from, to) = (&from[(start - from_at) as usize..], &mut to[(start - to_at) as usize..]);
    let bytes = from.len().min(to.len());
    to[..bytes].copy_from_slice(&from[..bytes]);
}

impl FileSystem {
    /// Reads up to `bytes`; fewer only at the end of the file.
    pub fn read(&mut self, ino: Ino, offset: u64, bytes: usize) -> Result<Vec<u8>> {
        let inode = self.file(ino)?;
        let range = offset..offset.saturating_add(bytes as u64).min(inode.attributes.size);
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let mut out = vec![0; length(&range) as usize];
        let mut put = |index, data: &[u8]| copy_overlap((index * BYTES, data), (offset, &mut out));
        if let Some(dirty) = self.dirty.get(&ino) {
            dirty.pages.range(blocks_of(&range)).for_each(|(&index, page)| put(index, &page[..]));
        }
        let (mut indexes, mut runs) = (Vec::new(), Vec::new());
        for (index, run) in inode.extents.within(blocks_of(&range)) {
            match self.tails.get(&run.start) {
                Some(tail) if length(&run) == 1 => put(index, &tail[..]),
                _ => _ = (indexes.push(index), runs.push(run)),
            }
        }
        if !runs.is_empty() {
            // The blocks may still be on their way.
            self.wait(self.ticket(ino))?;
            let read = self.disk.read_all(runs)?;
            indexes.into_iter().zip(read).for_each(|(index, data)| put(index, &data));
        }
        Ok(out)
    }

    /// Writes up to 1 MiB, or what there is room for, and returns how much that was. A crash leaves
    /// all of it or none.
    pub fn write(&mut self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        self.file(ino)?;
        let data = &data[..data.len().min(LARGEST_WRITE)];
        if data.is_empty() {
            return Ok(0);
        }
        let end = offset.checked_add(data.len() as u64).filter(|&end| end <= LARGEST_FILE);
        let range = offset..end.ok_or(Errno::FBIG)?;
        self.prepare_for(length(&blocks_of(&range)))?;
        let mut reached = offset;
        for index in blocks_of(&range) {
            if self.used == self.layout.capacity() && !self.has_data(ino, index) {
                break;
            }
            let is_whole = range.start <= index * BYTES && (index + 1) * BYTES <= range.end;
            let page = self.dirty_page(ino, index, is_whole)?;
            copy_overlap((offset, data), (index * BYTES, &mut page[..]));
            reached = range.end.min((index + 1) * BYTES);
        }
        if reached == offset {
            return Err(Errno::NOSPC.into());
        }
        let attributes = self.modify(ino);
        attributes.size = attributes.size.max(reached);
        Ok((reached - offset) as usize)
    }

    /// Zeroes a range of bytes, and frees its whole blocks. The size stays.
    pub fn punch_hole(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        let end = blocks_for(self.file(ino)?.attributes.size) * BYTES;
        let range = range.start..range.end.min(end);
        if !range.is_empty() {
            self.prepare_for(2)?;
            let whole = blocks_for(range.start)..range.end / BYTES;
            for index in [range.start / BYTES, (range.end - 1) / BYTES] {
                if !whole.contains(&index) && self.has_data(ino, index) {
                    let within = |at: u64| at.saturating_sub(index * BYTES).min(BYTES) as usize;
                    let page = self.dirty_page(ino, index, false)?;
                    page[within(range.start)..within(range.end)].fill(0);
                }
            }
            if !whole.is_empty() {
                self.discard(ino, whole);
            }
        }
        self.modify(ino);
        Ok(())
    }

    /// The first offset from `offset` on that is in data, or else in a hole, as `lseek` finds it.
    pub fn seek(&self, ino: Ino, offset: u64, to_data: bool) -> Result<u64> {
        let inode = self.file(ino)?;
        let size = inode.attributes.size;
        let next_data = |from: u64| {
            let extent = inode.extents.within(from..u64::MAX).next();
            let page = self.dirty.get(&ino).and_then(|dirty| dirty.pages.range(from..).next());
            let runs = [extent.map(|(at, run)| (at, length(&run))), page.map(|(&at, _)| (at, 1))];
            runs.into_iter().flatten().min()
        };
        let mut index = offset / BYTES;
        if offset >= size {
            return Err(Errno::NXIO.into());
        } else if to_data {
            index = next_data(index).ok_or(Errno::NXIO)?.0;
        } else {
            while let Some((_, count)) = next_data(index).filter(|run| run.0 == index) {
                index += count;
            }
        }
        Ok((index * BYTES).clamp(offset, size))
    }

    /// What lies past the size in the last block is always zero, so growing needs no write.
    pub(super) fn truncate(&mut self, ino: Ino, size: u64) -> Result<()> {
        let old = self.file(ino)?.attributes.size;
        if size > LARGEST_FILE {
            return Err(Errno::FBIG.into());
        }
        if size < old {
            self.punch_hole(ino, size..u64::MAX)?;
        }
        self.modify(ino).size = size;
        Ok(())
    }

    /// Drops whole blocks of a file.
    pub(super) fn discard(&mut self, ino: Ino, blocks: Range<u64>) {
        let dirty = self.dirty.entry(ino).or_default();
        let pages = Vec::from_iter(dirty.pages.range(blocks.clone()).map(|page| *page.0));
        pages.iter().for_each(|index| _ = dirty.pages.remove(index));
        let extents = &mut self.tree.known(ino).extents;
        let gone = pages.len() as u64 + extents.remove(blocks.clone(), |run| dirty.freed.push(run));
        if gone > 0 {
            dirty.holes.push(blocks);
        }
        self.dirty_pages -= pages.len() as u64;
        self.used -= gone;
    }

    fn file(&self, ino: Ino) -> Result<&Inode, Errno> {
        let inode = self.tree.get(ino)?;
        match inode.attributes.kind() {
            FileType::RegularFile => Ok(inode),
            FileType::Directory => Err(Errno::ISDIR),
            _ => Err(Errno::INVAL),
        }
    }

    fn is_dirty(&self, ino: Ino, index: u64) -> bool {
        self.dirty.get(&ino).is_some_and(|dirty| dirty.pages.contains_key(&index))
    }

    fn has_data(&self, ino: Ino, index: u64) -> bool {
        let is_mapped = |inode: &Inode| inode.extents.within(index..index + 1).next().is_some();
        self.is_dirty(ino, index) || self.tree.get(ino).is_ok_and(is_mapped)
    }

    /// Sees to it that so many more dirty pages will find memory and free blocks.
    fn prepare_for(&mut self, pages: u64) -> Result<()> {
        if self.dirty_pages + pages + SPARE_BLOCKS > self.free.count() {
            // But for the spare, only freed blocks are left, which a crash would give back.
            // Order is not enough for those: their freeing must be flushed before they are reused.
            let ticket = self.sync()?;
            self.wait(ticket)?;
        } else if self.dirty_pages >= MOST_DIRTY_PAGES {
            self.wait_for_all()?;
            self.sync()?;
        }
        Ok(())
    }

    /// A page to change. It has the file's bytes, unless the caller replaces them all.
    fn dirty_page(&mut self, ino: Ino, index: u64, is_replaced: bool) -> Result<&mut Page> {
        let mut old = Vec::new();
        if !self.is_dirty(ino, index) {
            if !is_replaced {
                old = self.read(ino, index * BYTES, BLOCK)?;
            }
            let freed = &mut self.dirty.entry(ino).or_default().freed;
            let extents = &mut self.tree.known(ino).extents;
            self.used += 1 - extents.remove(index..index + 1, |run| freed.push(run));
            self.dirty_pages += 1;
        }
        Ok(self.dirty.entry(ino).or_default().pages.entry(index).or_insert_with(|| {
            old.resize(BLOCK, 0);
            old.try_into().expect("it has a block's size")
        }))
    }
}
