//! The logical-to-physical map.
//!
//! A flat table would cost 4 KiB for each scattered write to a large drive. So each 32 MiB of
//! addresses starts as a sorted list, and becomes a table once that is about as small.

use crate::memory::{Budget, LazyArray, OutOfMemory, prefetch};
use crate::units::{LogicalPage, PhysicalPage};

const CHUNK_PAGES: usize = 8192;
const LONGEST_LIST: usize = 4608;
const UNMAPPED: u32 = u32::MAX;

/// What a page's first write is charged: its entry here, and its share of out-of-band data.
pub(crate) const METADATA_BYTES: u64 = 16;

#[derive(Clone, Copy)]
#[repr(C, packed(2))]
struct Entry {
    key: u16,
    place: u32,
}

enum Chunk {
    List(Vec<Entry>),
    /// An index into [`Map::tables`].
    Table(usize),
}

pub(super) struct Map {
    chunks: Vec<Chunk>,
    /// In the order of their making, so that they fill huge pages.
    tables: LazyArray<[u32; CHUNK_PAGES]>,
    tables_made: usize,
    charged: u64,
}

fn split(page: LogicalPage) -> (usize, usize) {
    (page.0 as usize / CHUNK_PAGES, page.0 as usize % CHUNK_PAGES)
}

fn search(list: &[Entry], key: usize) -> Result<usize, usize> {
    list.binary_search_by_key(&(key as u16), |entry| entry.key)
}

fn decode(place: u32) -> Option<PhysicalPage> {
    (place != UNMAPPED).then_some(PhysicalPage(place))
}

impl Map {
    pub(super) fn new(pages: u32, budget: &Budget) -> Result<Self, OutOfMemory> {
        let chunks = (pages as usize).div_ceil(CHUNK_PAGES);
        Ok(Self {
            chunks: (0..chunks).map(|_| Chunk::List(Vec::new())).collect(),
            tables: LazyArray::new(chunks, budget)?.with_huge_pages(),
            tables_made: 0,
            charged: 0,
        })
    }

    #[inline]
    pub(super) fn prefetch(&self, page: LogicalPage) {
        let (chunk, key) = split(page);
        if let Chunk::Table(table) = self.chunks[chunk] {
            prefetch(&self.tables[table][key]);
        }
    }

    #[inline]
    pub(super) fn get(&self, page: LogicalPage) -> Option<PhysicalPage> {
        let (chunk, key) = split(page);
        decode(match &self.chunks[chunk] {
            Chunk::Table(table) => self.tables[*table][key],
            Chunk::List(list) => list[search(list, key).ok()?].place,
        })
    }

    /// What it has charged to the budget.
    pub(super) fn charged(&self) -> u64 {
        self.charged
    }

    /// Makes an entry for the page, so that [`Self::replace`] needs no memory. Entries stay.
    pub(super) fn reserve(
        &mut self,
        page: LogicalPage,
        budget: &mut Budget,
    ) -> Result<(), OutOfMemory> {
        let (chunk, key) = split(page);
        let Chunk::List(list) = &mut self.chunks[chunk] else { return Ok(()) };
        let Err(at) = search(list, key) else { return Ok(()) };
        if list.len() == LONGEST_LIST {
            const REST: u64 = (CHUNK_PAGES - LONGEST_LIST) as u64 * METADATA_BYTES;
            budget.charge(REST)?;
            self.charged += REST;
            let table = &mut self.tables[self.tables_made];
            table.fill(UNMAPPED);
            list.iter().for_each(|entry| table[usize::from(entry.key)] = entry.place);
            self.chunks[chunk] = Chunk::Table(self.tables_made);
            self.tables_made += 1;
            return Ok(());
        }
        budget.charge(METADATA_BYTES)?;
        self.charged += METADATA_BYTES;
        if list.len() == list.capacity() {
            // Doubling would waste more than the entries take.
            let more = (list.len() / 8).max(4);
            list.try_reserve_exact(more).map_err(|_| budget.refusal(METADATA_BYTES))?;
        }
        list.insert(at, Entry { key: key as u16, place: UNMAPPED });
        Ok(())
    }

    /// Sets a reserved page's place, and returns the one it had.
    #[inline(always)]
    pub(super) fn replace(
        &mut self,
        page: LogicalPage,
        place: Option<PhysicalPage>,
    ) -> Option<PhysicalPage> {
        let (chunk, key) = split(page);
        let place = place.map_or(UNMAPPED, |place| place.0);
        decode(match &mut self.chunks[chunk] {
            Chunk::Table(table) => std::mem::replace(&mut self.tables[*table][key], place),
            Chunk::List(list) => {
                let at = search(list, key).expect("the page was reserved");
                std::mem::replace(&mut list[at], Entry { key: key as u16, place }).place
            }
        })
    }

    /// `Ok` if the page is reserved; otherwise the number of the next one that may be.
    pub(super) fn probe(&self, page: LogicalPage) -> Result<(), u64> {
        let (chunk, key) = split(page);
        let Chunk::List(list) = &self.chunks[chunk] else { return Ok(()) };
        search(list, key).map(drop).map_err(|at| {
            let next = list.get(at).map_or(CHUNK_PAGES, |entry| entry.key.into());
            (chunk * CHUNK_PAGES + next) as u64
        })
    }
}
