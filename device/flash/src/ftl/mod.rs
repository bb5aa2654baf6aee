//! The page-mapped flash translation layer: where data goes, with no notion of time.
//!
//! Each die has its own free blocks, a write frontier for the host and another for garbage
//! collection. Block `i` of die `d` has the number `i * dies + d`, so the part of a large drive
//! that is in use lies together in memory.

mod collect;
mod map;
mod media;
mod pool;
mod recover;
pub(crate) mod victim;
mod wear;

use std::ops::Range;
use std::sync::Arc;

use zerocopy::{FromBytes, IntoBytes};

pub(crate) use self::collect::{Step, Urgency};
pub(crate) use self::map::METADATA_BYTES;
pub(crate) use self::recover::{Fuel, Halt};
use self::{
    collect::Collection, map::Map, media::Media, pool::Pool, victim::VictimPolicy, wear::Wear,
};
use crate::config::{Config, Layout};
use crate::folder::{Area, Folder};
use crate::journal::Journal;
use crate::memory::{Budget, LazyArray, OutOfMemory, prefetch};
use crate::stats::Stats;
use crate::store::{Handle, Store};
use crate::units::{DieId, Divisor, LogicalPage, PhysicalPage};

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Block {
    valid: u32,
    /// 1 while the block is full and not being collected, which is when the policy knows it.
    sealed: u32,
}

#[derive(Clone, Copy)]
enum Writer {
    Host,
    Collector,
}

struct Die {
    pool: Pool,
    /// The layout's background watermark, or a lower one just after preconditioning.
    background: u32,
    /// The pages left in each [`Writer`]'s open block.
    frontiers: [Range<u32>; 2],
    policy: Box<dyn VictimPolicy>,
    /// Sealed blocks whose collection would gain space.
    collectable: u32,
    collection: Collection,
    wear: Wear,
}

impl Die {
    fn new(layout: &Layout, policy: victim::Constructor) -> Self {
        Self {
            pool: Pool::starting_at(0, layout.blocks),
            background: layout.background,
            frontiers: [0..0, 0..0],
            policy: policy(layout.block_pages),
            collectable: 0,
            collection: Collection::default(),
            wear: Wear::default(),
        }
    }
}

pub(crate) struct Ftl {
    pub(crate) layout: Layout,
    pub(crate) store: Store,
    pub(crate) budget: Budget,
    pub(crate) stats: Stats,
    pub(crate) journal: Journal,
    by_block_pages: Divisor,
    by_dies: Divisor,
    map: Map,
    policy: victim::Constructor,
    wear_gap: Option<u32>,
    needs_no_erase: bool,
    /// No die has used a block with this index or a higher one.
    stripes_used: u32,
    /// The indexes that are safe to touch, and how far they must stay ahead of those in use for
    /// a full cache to find room, even if it all goes to one die.
    stripes_backed: u32,
    lead: u32,
    media: Media,
    blocks: LazyArray<Block>,
    dies: Vec<Die>,
    /// Pages that the host has ever written: the time by which blocks age.
    age: u64,
    /// A moving sum of the valid pages of the last few victims.
    recent_victims: u32,
    /// Dies that had nothing to collect and now have.
    woken: Vec<DieId>,
}

impl Ftl {
    /// With a folder that has been used, [`Self::recover`] must follow.
    pub(crate) fn new(
        config: &Config,
        layout: Layout,
        folder: Option<Arc<Folder>>,
    ) -> Result<Self, OutOfMemory> {
        let budget = Budget::new(config.memory_limit, folder);
        let policy = victim::named(&config.gc.policy).expect("the configuration is valid");
        let media = Media::new(&layout, config.keep_data, &budget)?;
        let stripes_backed = media.stored_blocks(&budget) / layout.dies;
        let last_used = (0..stripes_backed * layout.dies).rfind(|&block| media.is_used(block));
        let slots = config.cache_slots(&layout);
        Ok(Self {
            layout,
            store: Store::new(&budget)?,
            stats: Stats::default(),
            journal: Journal::new(if config.cache.protected { slots } else { 0 }, &budget)?,
            by_block_pages: Divisor::new(layout.block_pages),
            by_dies: Divisor::new(layout.dies),
            map: Map::new(layout.logical_pages, &budget)?,
            policy,
            wear_gap: config.gc.wear_gap.filter(|_| !config.needs_no_erase()),
            needs_no_erase: config.needs_no_erase(),
            stripes_used: last_used.map_or(0, |block| block / layout.dies + 1),
            stripes_backed,
            lead: slots as u32 / (layout.block_pages / layout.unit_pages) + 3,
            media,
            blocks: LazyArray::new((layout.dies * layout.blocks) as usize, &budget)?,
            dies: (0..layout.dies).map(|_| Die::new(&layout, policy)).collect(),
            age: 0,
            recent_victims: collect::RECENT_VICTIMS * layout.block_pages / 2,
            woken: Vec::new(),
            budget,
        })
    }

    pub(crate) fn back_journal(&mut self) -> Result<(), OutOfMemory> {
        self.budget.back(Area::Journal, self.journal.bytes())?;
        self.stay_backed()
    }

    /// Takes the disk space for the blocks that may be opened before the next call.
    #[inline]
    pub(crate) fn stay_backed(&mut self) -> Result<(), OutOfMemory> {
        let (needed, all) = (self.stripes_used + self.lead, self.layout.blocks);
        // Once it starts, garbage collection may open any block.
        let needed = if needed + self.layout.background >= all { all } else { needed };
        if needed > self.stripes_backed {
            self.media.back(needed * self.layout.dies, &self.budget)?;
            self.stripes_backed = needed;
        }
        Ok(())
    }

    pub(crate) fn reset_counters(&mut self) {
        self.stats = Stats::default().with_levels_of(&self.stats);
    }

    /// The mean number of times that a block has been erased.
    pub(crate) fn mean_wear(&self) -> f64 {
        let erases =
            self.erase_counts().into_iter().map(|(count, blocks)| u64::from(count) * blocks);
        erases.sum::<u64>() as f64 / self.blocks.len() as f64
    }

    /// Where a page is. Never inlined, so that a debugger can stop on every lookup.
    #[inline(never)]
    pub(crate) fn translate(&self, page: LogicalPage) -> Option<PhysicalPage> {
        crate::breakpoint_site!();
        self.map.get(page)
    }

    /// Makes a coming lookup cheaper.
    #[inline]
    pub(crate) fn prefetch(&self, page: LogicalPage) {
        self.map.prefetch(page);
    }

    /// Makes it cheaper to replace a page whose lookup is cheap already.
    #[inline]
    pub(crate) fn prefetch_replacement(&self, page: LogicalPage) {
        if let Some(place) = self.map.get(page) {
            let number = self.block_of(place);
            let (die, index) = self.locate_block(number);
            prefetch(&self.blocks[number as usize]);
            self.dies[die].policy.prefetch(index);
            self.media.prefetch_owner(place);
            self.media.prefetch_handle(place);
        }
    }

    /// Takes each of three coming reads one step nearer to its bytes, the last one first.
    #[inline]
    pub(crate) fn prefetch_reads(&mut self, [first, second, third]: [LogicalPage; 3]) {
        self.map.prefetch(third);
        if let Some(place) = self.map.get(second) {
            self.media.prefetch_handle(place);
        }
        if let Some(place) = self.map.get(first) {
            self.store.start_prefetch(self.media.data(place));
        }
    }

    #[inline]
    pub(crate) fn data(&self, place: PhysicalPage) -> Handle {
        self.media.data(place)
    }

    #[inline]
    pub(crate) fn die_of(&self, place: PhysicalPage) -> DieId {
        self.locate_block(self.block_of(place)).0
    }

    #[inline(always)]
    fn block_of(&self, place: PhysicalPage) -> u32 {
        self.by_block_pages.divide(place.0).0
    }

    /// A block's die, and its index there.
    #[inline(always)]
    fn locate_block(&self, number: u32) -> (DieId, u32) {
        let (index, die) = self.by_dies.divide(number);
        (die as DieId, index)
    }

    pub(crate) fn erase_count(&self, place: PhysicalPage) -> u32 {
        self.media.erase_count(self.block_of(place))
    }

    /// Takes the memory for a page's mapping. This must come before [`Self::write`].
    pub(crate) fn reserve(&mut self, page: LogicalPage) -> Result<(), OutOfMemory> {
        self.stay_backed()?;
        self.map.reserve(page, &mut self.budget)
    }

    /// `Ok` if the page was ever reserved; otherwise the number of the next one that may be.
    pub(crate) fn probe(&self, page: LogicalPage) -> Result<(), u64> {
        self.map.probe(page)
    }

    pub(crate) fn free_blocks(&self, die: DieId) -> u32 {
        self.dies[die].pool.len()
    }

    /// Where the die's next program for the host goes.
    pub(crate) fn frontier(&self, die: DieId) -> PhysicalPage {
        PhysicalPage(self.dies[die].frontiers[Writer::Host as usize].start)
    }

    /// Whether the die has room for a program unit from the host.
    pub(crate) fn has_room(&self, die: DieId) -> bool {
        let die = &self.dies[die];
        !die.frontiers[Writer::Host as usize].is_empty() || die.pool.len() > self.layout.forced
    }

    /// Sets that room aside, so that garbage collection cannot take it.
    pub(crate) fn claim_room(&mut self, die: DieId) {
        self.open(die, Writer::Host);
    }

    /// Programs a page from the host at the die's frontier, and makes it the current one. Never
    /// inlined, so that a debugger can stop on every write.
    #[inline(never)]
    pub(crate) fn write(&mut self, die: DieId, page: LogicalPage, data: Handle) {
        crate::breakpoint_site!();
        self.age += 1;
        let data = self.remap(die, Writer::Host, page, data);
        self.store.free(data);
    }

    /// Programs a page of garbage at the host's frontier.
    pub(crate) fn waste(&mut self, die: DieId) {
        self.append(die, Writer::Host, None);
    }

    /// Forgets a reserved page, which then reads as zeros.
    pub(crate) fn trim(&mut self, page: LogicalPage) {
        if let Some(place) = self.map.replace(page, None) {
            let data = self.invalidate(place);
            self.store.free(data);
        }
    }

    pub(crate) fn take_woken(&mut self) -> Option<DieId> {
        self.woken.pop()
    }

    /// Gives a page a new place, and returns the bytes of its old one.
    #[inline(always)]
    fn remap(&mut self, die: DieId, writer: Writer, page: LogicalPage, data: Handle) -> Handle {
        let place = self.append(die, writer, Some((page, data)));
        self.map.replace(page, Some(place)).map_or(Handle::ZEROS, |old| self.invalidate(old))
    }

    fn first_page(&self, die: DieId, index: u32) -> u32 {
        (index * self.layout.dies + die as u32) * self.layout.block_pages
    }

    fn open(&mut self, die: DieId, writer: Writer) {
        if self.dies[die].frontiers[writer as usize].is_empty() {
            let index = self.dies[die].pool.take().expect("the host leaves a block for GC");
            self.stripes_used = self.stripes_used.max(index + 1);
            let first = self.first_page(die, index);
            self.dies[die].frontiers[writer as usize] = first..first + self.layout.block_pages;
        }
    }

    #[inline(always)]
    fn append(
        &mut self,
        die: DieId,
        writer: Writer,
        content: Option<(LogicalPage, Handle)>,
    ) -> PhysicalPage {
        let frontier = &mut self.dies[die].frontiers[writer as usize];
        let place = PhysicalPage(frontier.next().expect("the frontier was opened"));
        let is_full = frontier.start == frontier.end;
        self.media.prefetch_after(place);
        self.media.program(place, content);
        self.stats.used_pages += 1;
        self.stats.valid_pages += u64::from(content.is_some());

        let number = self.block_of(place);
        let block = &mut self.blocks[number as usize];
        block.valid += u32::from(content.is_some());
        if is_full {
            self.media.set_sealed_at(number, self.age);
            self.seal(number, self.age);
        }
        place
    }

    fn seal(&mut self, number: u32, age: u64) {
        let threshold = self.most_worth_collecting();
        let (die, index) = self.locate_block(number);
        let (block, die) = (&mut self.blocks[number as usize], &mut self.dies[die]);
        block.sealed = 1;
        die.policy.sealed(index, block.valid, age);
        die.collectable += u32::from(block.valid <= threshold);
    }

    #[inline(always)]
    fn invalidate(&mut self, place: PhysicalPage) -> Handle {
        let threshold = self.most_worth_collecting();
        let number = self.block_of(place);
        let (id, index) = self.locate_block(number);
        let block = &mut self.blocks[number as usize];
        block.valid -= 1;
        self.stats.valid_pages -= 1;
        if block.sealed != 0 {
            let die = &mut self.dies[id];
            die.policy.invalidated(index, block.valid);
            if block.valid == threshold {
                die.collectable += 1;
                if die.collectable == 1 {
                    self.woken.push(id);
                }
            }
        }
        self.media.retire(place)
    }

    /// A block with more valid pages than this would fill as many program units as it frees.
    fn most_worth_collecting(&self) -> u32 {
        self.layout.block_pages - self.layout.unit_pages
    }
}
