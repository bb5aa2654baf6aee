//! The ordered volume in blocks, and the ways to order a transaction's groups on it.

use std::collections::VecDeque;
use std::mem::take;
use std::ops::Range;
use std::os::fd::BorrowedFd;

use flashrig_ordered::{Flags, Ticket, Volume};

use crate::error::{Error, Result};
use crate::extents::length;
use crate::format::BLOCK;

/// How a transaction's data, records and commit record reach the media in that order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// They are sent at once as ordered groups, and the last one flushes.
    Rio,
    /// Each is written, awaited and flushed before the next.
    Synchronous,
    /// They are written at once and then flushed. A crash can damage the file system.
    None,
}

/// Writes that need no order among themselves, each with its first block.
pub(crate) type Group = Vec<(u64, Vec<u8>)>;

/// A transaction on its way.
#[derive(Default)]
struct Commit {
    id: u64,
    awaited: Vec<Ticket>,
    /// What follows that, unless Rio orders it: a flush, and more groups.
    needs_flush: bool,
    unsent: VecDeque<Group>,
}

pub(crate) struct Disk {
    volume: Volume,
    order: Order,
    streams: Vec<VecDeque<Commit>>,
    committed: Vec<u64>,
    /// Plain writes since the last flush.
    writes: Vec<Ticket>,
    /// After it, memory and volume may disagree, so nothing more is done.
    failure: Option<Error>,
}

fn offset(block: u64) -> u64 {
    block * BLOCK as u64
}

impl Disk {
    pub(crate) fn new(volume: Volume, order: Order) -> Self {
        let streams = (0..volume.streams()).map(|_| VecDeque::new()).collect();
        Self { volume, order, streams, committed: Vec::new(), writes: Vec::new(), failure: None }
    }

    /// Its blocks and streams.
    pub(crate) fn shape(&self) -> (u64, u32) {
        (self.volume.capacity() / BLOCK as u64, self.volume.streams().into())
    }

    pub(crate) fn health(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn guarded<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T, flashrig_ordered::Error>,
    ) -> Result<T> {
        self.health()?;
        work(self).map_err(|cause| self.failure.insert(Error::Failed(cause.to_string())).clone())
    }

    pub(crate) fn read(&mut self, blocks: Range<u64>) -> Result<Vec<u8>> {
        let read = self.read_all(Vec::from_iter((!blocks.is_empty()).then_some(blocks)))?;
        Ok(read.into_iter().next().unwrap_or_default())
    }

    /// Reads several runs at once.
    pub(crate) fn read_all(&mut self, runs: Vec<Range<u64>>) -> Result<Vec<Vec<u8>>> {
        self.guarded(|Self { volume, .. }| {
            let read = |run: Range<u64>| volume.read(offset(run.start), offset(length(&run)) as _);
            let tickets: Vec<_> = runs.into_iter().map(read).collect::<Result<_, _>>()?;
            tickets.into_iter().map(|ticket| volume.take(ticket)).collect()
        })
    }

    /// Starts a plain write.
    pub(crate) fn write(&mut self, block: u64, data: &[u8]) -> Result<()> {
        self.guarded(|Self { volume, writes, .. }| {
            if !data.is_empty() {
                writes.push(volume.write(offset(block), data)?);
            }
            Ok(())
        })
    }

    /// Starts a plain write of zeros.
    pub(crate) fn zero(&mut self, blocks: Range<u64>) -> Result<()> {
        self.guarded(|Self { volume, writes, .. }| {
            volume.zero(offset(blocks.start), offset(length(&blocks))).map(|it| writes.push(it))
        })
    }

    /// Waits until those are durable.
    pub(crate) fn flush(&mut self) -> Result<()> {
        self.guarded(|Self { volume, writes, .. }| {
            writes.drain(..).try_for_each(|ticket| volume.wait(ticket))?;
            volume.flush().and_then(|ticket| volume.wait(ticket))
        })
    }

    /// Starts to make groups durable, in order and after the stream's earlier ones.
    pub(crate) fn commit(&mut self, stream: usize, id: u64, groups: [Group; 3]) -> Result<()> {
        self.guarded(|this| {
            let mut commit = Commit { id, ..Commit::default() };
            let groups = groups.into_iter().filter(|group| !group.is_empty());
            match this.order {
                Order::Rio => commit.awaited.extend(this.submit(stream as u16, groups.collect())?),
                Order::Synchronous => commit.unsent.extend(groups),
                Order::None => commit.unsent.push_back(groups.flatten().collect()),
            }
            this.streams[stream].push_back(commit);
            Ok(())
        })
    }

    /// Returns the last write's ticket. Data that is too much for one group becomes several.
    fn submit(
        &mut self,
        stream: u16,
        groups: Vec<Group>,
    ) -> Result<Option<Ticket>, flashrig_ordered::Error> {
        let (most, mut ticket) = (self.volume.largest_group(), None);
        for (later_groups, group) in (0..groups.len()).rev().zip(&groups) {
            let pieces = group
                .iter()
                .flat_map(|(block, data)| (offset(*block)..).step_by(most).zip(data.chunks(most)));
            let (mut pieces, mut filled) = (pieces.peekable(), 0);
            while let Some((at, piece)) = pieces.next() {
                filled += piece.len();
                let flags = match pieces.peek() {
                    Some((_, next)) if filled + next.len() <= most => Flags::MORE,
                    None if later_groups == 0 => Flags::FLUSH,
                    _ => Flags::END,
                };
                if flags.end {
                    filled = 0;
                }
                ticket = Some(self.volume.submit(stream, at, piece, flags)?);
            }
        }
        Ok(ticket)
    }

    /// Sends what is queued, and takes each stream's first transaction as far as it can go now.
    pub(crate) fn poll(&mut self) -> Result<()> {
        self.guarded(|Self { volume, streams, committed, .. }| {
            let mut has_queued = true;
            while take(&mut has_queued) {
                volume.poll()?;
                for stream in &mut *streams {
                    while let Some(first) = stream.front_mut()
                        && first.awaited.iter().all(|&ticket| volume.is_done(ticket))
                    {
                        // This only tells whether they failed.
                        first.awaited.drain(..).try_for_each(|ticket| volume.wait(ticket))?;
                        if take(&mut first.needs_flush) {
                            first.awaited.push(volume.flush()?);
                        } else if let Some(group) = first.unsent.pop_front() {
                            for (block, data) in group {
                                first.awaited.push(volume.write(offset(block), &data)?);
                            }
                            first.needs_flush = true;
                        } else {
                            committed.extend(stream.pop_front().map(|commit| commit.id));
                            continue;
                        }
                        has_queued = true;
                    }
                }
            }
            Ok(())
        })
    }

    /// The ID of a transaction whose groups have all become durable.
    pub(crate) fn take_committed(&mut self) -> Option<u64> {
        self.committed.pop()
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.failure.is_none() && self.streams.iter().any(|stream| !stream.is_empty())
    }

    /// After a poll, rests until there may be news, or `also` is readable.
    pub(crate) fn idle(&mut self, also: Option<BorrowedFd>) -> Result<()> {
        self.guarded(|this| this.volume.idle(also))
    }

    pub(crate) fn close(self) -> Result<()> {
        self.health()?;
        Ok(self.volume.close()?)
    }
}
