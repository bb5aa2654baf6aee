//! Garbage collection, one NAND operation at a time.

use std::collections::VecDeque;
use std::ops::Range;

use super::{Ftl, Map, Media, Writer};
use crate::units::{DieId, LogicalPage, PhysicalPage};

/// A collection looks this many pages ahead for mappings to bring into the CPU's cache.
const AHEAD: u32 = 32;
/// About so many victims tell what the next will be like.
pub(super) const RECENT_VICTIMS: u32 = 16;

/// How badly a die needs to collect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    None,
    Background,
    Forced,
}

/// A NAND operation of a collection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Sense the unit of the victim that starts there, and transfer so many valid pages of it.
    Read(PhysicalPage, u32),
    /// Transfer one unit, and program it at that place in its block.
    Program(PhysicalPage),
    /// Erase the victim, which ends the collection.
    Erase,
}

#[derive(Default)]
pub(super) struct Collection {
    /// The victim's index in its die.
    victim: Option<u32>,
    unread: Range<u32>,
    /// Pages that are read and not yet programmed. They stay valid where they are until then.
    carried: VecDeque<PhysicalPage>,
}

/// Makes it cheaper to move a page of a victim. Which of them are valid cannot be predicted, so
/// for the others it fetches a mapping of no use.
#[inline(always)]
fn prefetch_move(media: &Media, map: &Map, place: PhysicalPage) {
    media.prefetch_after(place);
    map.prefetch(media.owner(place).unwrap_or(LogicalPage(0)));
}

impl Ftl {
    #[inline]
    pub(crate) fn urgency(&self, die: DieId) -> Urgency {
        let die = &self.dies[die];
        match die.pool.len() {
            free if free > die.background => Urgency::None,
            _ if die.collectable == 0 && die.collection.victim.is_none() => Urgency::None,
            free if free > self.layout.forced => Urgency::Background,
            _ => Urgency::Forced,
        }
    }

    /// The pages that the die's collection has read and not programmed, and those that it has yet
    /// to read. None without a victim.
    pub(crate) fn left_to_collect(&self, die: DieId) -> Option<(u32, u32)> {
        let Collection { victim, carried, .. } = &self.dies[die].collection;
        let block =
            &self.blocks[(self.first_page(die, (*victim)?) / self.layout.block_pages) as usize];
        let still_valid =
            carried.iter().filter(|&&place| self.media.owner(place).is_some()).count();
        Some((carried.len() as u32, block.valid - still_valid as u32))
    }

    /// The valid pages that a victim has had of late.
    pub(crate) fn usual_victim(&self) -> u32 {
        self.recent_victims / RECENT_VICTIMS
    }

    /// From the forced watermark, which leaves no collections but the forced ones, up to the
    /// layout's background watermark.
    pub(crate) fn set_background_watermarks(&mut self, free_blocks: u32) {
        self.dies.iter_mut().for_each(|die| die.background = free_blocks);
    }

    /// Whether the die's background watermark is lowered.
    pub(crate) fn is_behind(&self, die: DieId) -> bool {
        self.dies[die].background < self.layout.background
    }

    /// Raises a lowered watermark by one block, and collects up to it in no time and no counter.
    pub(crate) fn catch_up_one_block(&mut self, die: DieId) {
        let before = self.stats;
        self.dies[die].background += 1;
        self.collect_at_once(die, Urgency::Background);
        self.stats = before.with_levels_of(&self.stats);
    }

    /// The program units that the die can take from the host before it is forced to collect.
    pub(crate) fn headroom(&self, die: DieId) -> u64 {
        let die = &self.dies[die];
        let Some(blocks) = die.pool.len().checked_sub(self.layout.forced + 1) else { return 0 };
        let open = die.frontiers[Writer::Host as usize].len() as u64;
        (u64::from(blocks * self.layout.block_pages) + open) / u64::from(self.layout.unit_pages)
    }

    /// Starts the die's next step, on a new victim if it has none. The die's urgency must have
    /// been more than none when it last had no victim.
    #[inline(always)]
    pub(crate) fn begin_step(&mut self, die: DieId) -> Step {
        if self.dies[die].collection.victim.is_none() {
            self.choose_victim(die);
        }
        let unit = self.layout.unit_pages;
        let Collection { unread, carried, .. } = &mut self.dies[die].collection;
        while carried.len() < unit as usize && unread.start < unread.end {
            let before = carried.len();
            for place in (unread.start..unread.start + unit).map(PhysicalPage) {
                if place.0 + AHEAD < unread.end {
                    prefetch_move(&self.media, &self.map, PhysicalPage(place.0 + AHEAD));
                }
                if self.media.owner(place).is_some() {
                    carried.push_back(place);
                }
            }
            unread.start += unit;
            if carried.len() > before {
                return Step::Read(
                    PhysicalPage(unread.start - unit),
                    (carried.len() - before) as u32,
                );
            }
        }
        if carried.is_empty() {
            return Step::Erase;
        }
        Step::Program(PhysicalPage(self.dies[die].frontiers[Writer::Collector as usize].start))
    }

    /// Applies a step whose time has passed.
    pub(crate) fn finish_step(&mut self, die: DieId, step: Step) {
        match step {
            Step::Read(..) => {}
            Step::Program(_) => self.relocate(die),
            Step::Erase => self.erase_victim(die),
        }
    }

    /// Claims room on the first die after `die` that has any, collecting in no time whatever is
    /// that urgent. The check of the capacity guarantees that there is one.
    pub(crate) fn make_room_at_once(&mut self, mut die: DieId, urgency: Urgency) -> DieId {
        loop {
            die = (die + 1) % self.dies.len();
            self.collect_at_once(die, urgency);
            if self.has_room(die) {
                self.claim_room(die);
                return die;
            }
        }
    }

    pub(crate) fn collect_at_once(&mut self, die: DieId, while_at_least: Urgency) {
        while self.dies[die].collection.victim.is_some() || self.urgency(die) >= while_at_least {
            let step = self.begin_step(die);
            self.finish_step(die, step);
        }
        self.woken.retain(|&other| other != die);
    }

    /// Never inlined, so that a debugger can stop on every collection.
    #[inline(never)]
    fn choose_victim(&mut self, die: DieId) {
        crate::breakpoint_site!();
        let index = self.take_cold_victim(die).or_else(|| self.dies[die].policy.take(self.age));
        let index = index.expect("a block is collectable");
        let first = self.first_page(die, index);
        let threshold = self.most_worth_collecting();
        let block = &mut self.blocks[(first / self.layout.block_pages) as usize];
        assert_eq!(block.sealed, 1, "the policy chose a block that it was not given");
        block.sealed = 0;
        self.recent_victims += block.valid;
        self.recent_victims -= self.recent_victims / (RECENT_VICTIMS + 1);
        let die = &mut self.dies[die];
        die.collectable -= u32::from(block.valid <= threshold);
        die.collection.victim = Some(index);
        die.collection.unread = first..first + self.layout.block_pages;
        for place in die.collection.unread.clone().take(AHEAD as usize) {
            prefetch_move(&self.media, &self.map, PhysicalPage(place));
        }
    }

    fn relocate(&mut self, die: DieId) {
        self.open(die, Writer::Collector);
        for _ in 0..self.layout.unit_pages {
            let from = self.dies[die].collection.carried.pop_front();
            match from {
                Some(_) => self.stats.gc_pages_moved += 1,
                None => self.stats.padding_pages += 1,
            }
            // The host may have replaced the page since it was read.
            match from.and_then(|from| Some((self.media.owner(from)?, self.media.data(from)))) {
                Some((page, data)) => drop(self.remap(die, Writer::Collector, page, data)),
                None => drop(self.append(die, Writer::Collector, None)),
            }
        }
    }

    fn erase_victim(&mut self, die: DieId) {
        let index = self.dies[die].collection.victim.take().expect("a collection is under way");
        self.erase(die, index);
    }

    pub(super) fn erase(&mut self, die: DieId, index: u32) {
        let number = self.first_page(die, index) / self.layout.block_pages;
        assert_eq!(self.blocks[number as usize].valid, 0, "erasing valid pages");
        let erase_count = self.media.erase(number);
        self.dies[die].pool.give(index, erase_count);
        self.dies[die].wear.latest = erase_count;
        self.stats.blocks_erased += u64::from(!self.needs_no_erase);
        self.stats.used_pages -= u64::from(self.layout.block_pages);
    }
}
