//! A file's map of blocks, and the set of free ones.

use std::collections::BTreeMap;
use std::ops::Range;

/// Maps runs of a file's blocks to runs of the volume's. Neighbours are joined.
#[derive(Default)]
pub(crate) struct Extents {
    runs: BTreeMap<u64, Range<u64>>,
    blocks: u64,
}

pub(crate) fn length(range: &Range<u64>) -> u64 {
    range.end - range.start
}

impl Extents {
    pub(crate) fn blocks(&self) -> u64 {
        self.blocks
    }

    /// What is mapped of these blocks of the file: each run's first index, and where it is.
    pub(crate) fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
        let first = self.runs.range(..=range.start).next_back().map_or(range.start, |run| *run.0);
        self.runs.range(first..range.end).filter_map(move |(&index, run)| {
            let (from, to) = (index.max(range.start), (index + length(run)).min(range.end));
            (from < to).then(|| (from, run.start + (from - index)..run.start + (to - index)))
        })
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = (u64, Range<u64>)> {
        self.runs.iter().map(|(&index, run)| (index, run.clone()))
    }

    /// Maps blocks that are not mapped yet.
    pub(crate) fn insert(&mut self, index: u64, mut run: Range<u64>) {
        self.blocks += length(&run);
        let after = index + length(&run);
        if self.runs.get(&after).is_some_and(|next| next.start == run.end) {
            run.end = self.runs.remove(&after).expect("it was just found").end;
        }
        match self.runs.range_mut(..index).next_back() {
            Some((at, before)) if at + length(before) == index && before.end == run.start => {
                before.end = run.end;
            }
            _ => _ = self.runs.insert(index, run),
        }
    }

    /// Makes a hole, and returns how many blocks were there. `gone` is told where they were.
    pub(crate) fn remove(&mut self, range: Range<u64>, mut gone: impl FnMut(Range<u64>)) -> u64 {
        let before = self.blocks;
        loop {
            let Some((from, part)) = self.within(range.clone()).next() else {
                return before - self.blocks;
            };
            let (&index, run) = self.runs.range_mut(..=from).next_back().expect("it holds `part`");
            let rest = part.end..std::mem::replace(&mut run.end, part.start);
            if index == from {
                self.runs.remove(&index);
            }
            if !rest.is_empty() {
                self.runs.insert(from + length(&part), rest);
            }
            self.blocks -= length(&part);
            gone(part);
        }
    }
}

/// The blocks that no file has, neither now nor after a crash.
#[derive(Default)]
pub(crate) struct FreeBlocks(Extents);

impl FreeBlocks {
    pub(crate) fn count(&self) -> u64 {
        self.0.blocks
    }

    pub(crate) fn give(&mut self, run: Range<u64>) {
        self.0.insert(run.start, run);
    }

    /// Takes these blocks, and says whether all were free.
    pub(crate) fn claim(&mut self, run: Range<u64>) -> bool {
        length(&run) == self.0.remove(run, drop)
    }

    /// Takes the lowest run, or `most` blocks of it. Low blocks are used again and again, so the
    /// drive holds little dead data though nothing is trimmed.
    pub(crate) fn take(&mut self, most: u64) -> Range<u64> {
        let (_, run) = self.0.all().next().expect("each dirty page has a free block");
        let run = run.start..run.end.min(run.start + most);
        self.claim(run.clone());
        run
    }
}
