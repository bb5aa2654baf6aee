//! Transactions: what belongs in one, how it goes to a journal, and when it is durable.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::ops::Range;

use crc_fast::crc32_iscsi;

use super::{Dirty, FileSystem};
use crate::disk::Group;
use crate::error::Result;
use crate::extents::length;
use crate::format::{BLOCK, Commit, LONGEST_TRANSACTION, Sealed, blocks_for, pad};
use crate::record::{EXTENT_BYTES, Ino, Record};
use crate::tree::{Name, ROOT};

/// 16 MiB of them.
const MOST_TAILS: usize = 4096;

/// Stands for transactions that are on their way.
#[derive(Clone, Debug)]
pub struct Ticket {
    transactions: Range<u64>,
    /// One more, which renamed directories; 0 if there is none.
    moves: u64,
}

impl Ticket {
    fn of(transactions: Range<u64>) -> Self {
        Self { transactions, moves: 0 }
    }
}

#[derive(Clone, Default)]
pub(super) struct Journal {
    in_flight: u32,
    used_blocks: u64,
}

/// What is kept of a transaction until it is durable.
#[derive(Default)]
pub(super) struct Flight {
    /// Its stream, until that has completed it.
    stream: Option<usize>,
    /// Transactions in flight that it builds on. It need not wait for them to start.
    after: BTreeSet<u64>,
    freed: Vec<Range<u64>>,
}

#[derive(Default)]
struct Transaction {
    data: Group,
    records: Vec<u8>,
    flight: Flight,
}

impl FileSystem {
    /// Starts to make an inode durable, with every path to it. For a directory that includes its
    /// entries, and for the root everything.
    pub fn fsync(&mut self, ino: Ino) -> Result<Ticket> {
        if ino == ROOT {
            return self.sync();
        }
        let mut inodes = self.with_changed_entries(ino)?;
        // A new name brings along the new directories above it. Only the rename of a directory
        // changes a path without that, and a file does not know which directories are above it.
        inodes.extend(&self.moved);
        if !inodes.is_empty() || self.dirty.contains_key(&ino) {
            inodes.push(ino);
            self.commit(inodes)?;
        }
        Ok(Ticket { moves: self.last_move, ..self.ticket(ino) })
    }

    /// Starts to make everything durable.
    pub fn sync(&mut self) -> Result<Ticket> {
        if !self.dirty.is_empty() {
            self.commit(self.dirty.keys().copied().collect())?;
        }
        Ok(Ticket::of(0..self.last_transaction + 1))
    }

    /// Whether no crash can undo it, as of the last [`poll`](Self::poll).
    pub fn is_durable(&self, ticket: &Ticket) -> Result<bool> {
        self.disk.health()?;
        let mut own = self.flights.range(ticket.transactions.clone());
        Ok(own.next().is_none() && !self.flights.contains_key(&ticket.moves))
    }

    /// Waits for that.
    pub fn wait(&mut self, ticket: Ticket) -> Result<()> {
        while !self.is_durable(&ticket)? {
            self.poll()?;
            if !self.is_durable(&ticket)? {
                self.disk.idle(None)?;
            }
        }
        Ok(())
    }

    /// Sends what is queued and takes what has completed, without waiting.
    pub fn poll(&mut self) -> Result<()> {
        self.disk.poll()?;
        self.settle();
        Ok(())
    }

    pub(crate) fn wait_for_all(&mut self) -> Result<()> {
        self.wait(Ticket::of(0..u64::MAX))
    }

    /// For the last transaction that an inode was part of.
    pub(super) fn ticket(&self, ino: Ino) -> Ticket {
        let id = self.tree.get(ino).map_or(0, |inode| inode.transaction);
        Ticket::of(id..id + 1)
    }

    /// Moves all transactions, and all that is dirty, to the checkpoint, and empties the journals.
    pub(super) fn checkpoint(&mut self) -> Result<()> {
        self.checkpoint_with(Transaction::default())
    }

    fn checkpoint_with(&mut self, unjournaled: Transaction) -> Result<()> {
        self.wait_for_all()?;
        let rest = self.gather(self.dirty.keys().copied().collect());
        let (mut records, mut freed) = (take(&mut self.journaled), Vec::new());
        for mut transaction in [unjournaled, rest] {
            records.append(&mut transaction.records);
            freed.append(&mut transaction.flight.freed);
            transaction.data.into_iter().try_for_each(|(at, data)| self.disk.write(at, &data))?;
        }
        let largest_snapshot = self.tree.name_bytes + self.used * EXTENT_BYTES;
        if (records.len() as u64) < largest_snapshot && self.checkpoints.has_room_for(&records) {
            self.checkpoints.append(&mut self.disk, records)?;
        } else {
            self.checkpoints.replace(&mut self.disk, self.tree.snapshot())?;
        }
        freed.into_iter().for_each(|run| self.free.give(run));
        self.journals.fill(Journal::default());
        self.checkpointed_names = self.tree.name_bytes;
        Ok(())
    }

    /// Sends data, records and commit record as three ordered groups of one stream.
    fn commit(&mut self, inodes: Vec<Ino>) -> Result<()> {
        let transaction = self.gather(inodes);
        let blocks = blocks_for(transaction.records.len() as u64) + 1;
        let added = (self.journaled.len() + transaction.records.len()) as u64;
        let may_be_journaled = blocks <= LONGEST_TRANSACTION
            && self.checkpointed_names + added <= self.layout.name_limit();
        let size = length(&self.layout.journal(0));
        let journals = self.journals.iter_mut().enumerate();
        let best = journals
            .filter(|(_, it)| may_be_journaled && it.used_blocks + blocks <= size)
            .min_by_key(|(_, it)| (it.in_flight, it.used_blocks));
        let Some((stream, journal)) = best else { return self.checkpoint_with(transaction) };
        let start = self.layout.journal(stream).start + journal.used_blocks;
        journal.used_blocks += blocks;
        journal.in_flight += 1;

        let (Transaction { data, mut records, flight }, id) = (transaction, self.last_transaction);
        self.journaled.extend_from_slice(&records);
        pad(&mut records);
        let commit = Commit {
            file_system: self.layout.id,
            epoch: self.checkpoints.epoch(),
            transaction: id,
            blocks: blocks as u32 - 1,
            checksum: crc32_iscsi(&records),
        };
        self.flights.insert(id, Flight { stream: Some(stream), ..flight });
        let groups = [data, vec![(start, records)], vec![(start + blocks - 1, commit.seal())]];
        self.disk.commit(stream, id, groups)
    }

    /// Ends the transactions that are complete, as are all that they build on.
    fn settle(&mut self) {
        let mut has_news = false;
        while let Some(id) = self.disk.take_committed() {
            let stream = self.flights.get_mut(&id).and_then(|flight| flight.stream.take());
            self.journals[stream.expect("it was in flight")].in_flight -= 1;
            has_news = true;
        }
        if has_news {
            let mut left = Vec::new();
            self.flights.retain(|&id, flight| {
                let stays = flight.stream.is_some()
                    || flight.after.iter().any(|earlier| left.binary_search(earlier).is_ok());
                match stays {
                    true => left.push(id),
                    false => flight.freed.drain(..).for_each(|run| self.free.give(run)),
                }
                stays
            });
        }
    }

    /// The inodes whose names in this one have changed.
    fn with_changed_entries(&self, ino: Ino) -> Result<Vec<Ino>> {
        let directories = self.tree.get(ino)?.directory.iter();
        Ok(directories.flat_map(|it| it.changed.values().flatten().copied()).collect())
    }

    /// Takes the changes of these inodes and of those that are tied to them, with their entries.
    fn take_changes(&mut self, mut inodes: Vec<Ino>) -> (BTreeMap<Ino, Dirty>, Vec<(Ino, Name)>) {
        let (mut taken, mut entries) = (BTreeMap::new(), Vec::new());
        while let Some(ino) = inodes.pop() {
            if taken.contains_key(&ino) {
                continue;
            }
            let mut dirty = self.dirty.remove(&ino).unwrap_or_default();
            for (dir, name) in take(&mut dirty.names) {
                if let Some(others) = self.tree.known_directory(dir).changed.remove(&name) {
                    inodes.extend(others.into_iter().chain([dir]));
                    entries.push((dir, name));
                }
            }
            if self.tree.known(ino).names == 0 {
                inodes.extend(self.with_changed_entries(ino).into_iter().flatten());
            }
            // Some moves of directories without the others could make a loop.
            if self.moved.contains(&ino) {
                inodes.extend(take(&mut self.moved));
            }
            taken.insert(ino, dirty);
        }
        (taken, entries)
    }

    /// Makes the next transaction.
    fn gather(&mut self, inodes: Vec<Ino>) -> Transaction {
        self.last_transaction += 1;
        let moved = self.moved.len();
        let (mut taken, entries) = self.take_changes(inodes);
        let mut it = Transaction::default();
        if self.moved.len() < moved {
            it.flight.after.extend(self.flights.keys());
            self.last_move = self.last_transaction;
        }
        for &ino in taken.keys() {
            let last = &mut self.tree.known(ino).transaction;
            let last = std::mem::replace(last, self.last_transaction);
            it.flight.after.extend(self.flights.contains_key(&last).then_some(last));
        }
        it.flight.after.iter().for_each(|&id| Record::After(id).write(&mut it.records));

        for (&ino, dirty) in &mut taken {
            self.describe(ino, take(dirty), &mut it);
        }
        for (dir, name) in &entries {
            let ino = self.tree.known_directory(*dir).get(name);
            Record::Entry { dir: *dir, name, ino }.write(&mut it.records);
        }
        for &ino in taken.keys() {
            let inode = self.tree.known(ino);
            if inode.names == 0 {
                Record::Delete(ino).write(&mut it.records);
                if inode.holds == 0 {
                    self.tree.inodes.remove(&ino);
                }
            }
        }
        it
    }

    /// Adds an inode's records to a transaction, and its pages, which get their blocks here.
    fn describe(&mut self, ino: Ino, mut dirty: Dirty, transaction: &mut Transaction) {
        let inode = self.tree.known(ino);
        // A file that is open but has no name is gone after a crash, so only its data is written.
        let is_stored = inode.names > 0;
        let mut write = |record: Record| is_stored.then(|| record.write(&mut transaction.records));
        write(Record::Inode(inode.attributes));
        if dirty.is_new && !inode.target.is_empty() {
            write(Record::Target(ino, &inode.target));
        }
        for hole in dirty.holes {
            write(Record::Extent { ino, index: hole.start, count: length(&hole), start: None });
        }
        transaction.flight.freed.append(&mut dirty.freed);

        self.dirty_pages -= dirty.pages.len() as u64;
        let pages = Vec::from_iter(dirty.pages);
        for mut adjacent in pages.chunk_by(|a, b| a.0 + 1 == b.0) {
            while let Some(&(index, _)) = adjacent.first() {
                let run = self.free.take(adjacent.len() as u64);
                let (count, start) = (length(&run), run.start);
                write(Record::Extent { ino, index, count, start: Some(start) });
                inode.extents.insert(index, run.clone());
                let mut data = Vec::with_capacity(count as usize * BLOCK);
                for block in run {
                    let (index, page) = adjacent.split_off_first().expect("the run is no longer");
                    data.extend_from_slice(&page[..]);
                    self.tails.remove(&block);
                    if (*index + 1) * BLOCK as u64 > inode.attributes.size {
                        if self.tails.len() == MOST_TAILS {
                            self.tails.clear();
                        }
                        self.tails.insert(block, page.clone());
                    }
                }
                transaction.data.push((start, data));
            }
        }
    }
}
