//! Rebuilds the FTL from what the NAND holds, after a power cut or in a new process.
//!
//! Every change that this makes to the NAND leaves it fit for another recovery.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Die, Ftl, Urgency, Writer, map::Map, pool::Pool};
use crate::folder::Area;
use crate::memory::{LazyArray, OutOfMemory};
use crate::store::Handle;
use crate::units::{DieId, LogicalPage, PhysicalPage};

/// Why a recovery did not end.
pub(crate) enum Halt {
    /// The power failed again.
    Interrupted,
    OutOfMemory(OutOfMemory),
}

impl From<OutOfMemory> for Halt {
    fn from(error: OutOfMemory) -> Self {
        Self::OutOfMemory(error)
    }
}

/// The NAND operations that are left before the power fails again.
pub(crate) struct Fuel(pub(crate) u64);

impl Fuel {
    fn burn(&mut self) -> Result<(), Halt> {
        self.0 = self.0.checked_sub(1).ok_or(Halt::Interrupted)?;
        Ok(())
    }
}

impl Ftl {
    /// Finds the area, if any, that would make a recovery go wrong.
    pub(crate) fn find_damage(&self) -> Option<Area> {
        if self.media.has_pages_past(self.stripes_backed * self.layout.dies, &self.budget) {
            return Some(Area::Owners);
        }
        let mut owners = vec![None; self.store.len() as usize + 1];
        let mut replayed = FxHashSet::default();
        let pages =
            (0..self.stripes_used * self.layout.dies * self.layout.block_pages).map(PhysicalPage);
        let stored = pages.filter_map(|p| Some((self.media.owner(p)?, self.media.data(p), false)));
        let cached = self.journal.contents().into_iter().map(|(_, page, data)| (page, data, true));
        for (page, data, is_cached) in stored.chain(cached) {
            if page.0 >= self.layout.logical_pages {
                return Some(if is_cached { Area::Journal } else { Area::Owners });
            }
            // A page's first record may have been programmed already. A later one with bytes that
            // were seen before would use them after they are freed.
            let may_repeat = !is_cached || replayed.insert(page);
            let before = owners.get_mut(data.number() as usize).map(|owner| owner.replace(page));
            let is_own = before.is_some_and(|it| it.is_none_or(|it| it == page && may_repeat));
            if data != Handle::ZEROS && !is_own {
                return Some(if is_cached { Area::Journal } else { Area::Handles });
            }
        }
        (!(0..self.dies.len()).all(|die| self.can_free_a_block(die))).then_some(Area::Owners)
    }

    /// Whether the die has a free block, or else a victim that fits into an open one.
    fn can_free_a_block(&self, die: DieId) -> bool {
        let erased = |index| {
            self.pages_of(die, index).rev().take_while(|&p| self.media.is_erased(p)).count()
        };
        let blocks = 0..self.stripes_used;
        let room = blocks.clone().map(erased).max().unwrap_or(0);
        if self.stripes_used < self.layout.blocks || room == self.layout.block_pages as usize {
            return true;
        }
        let owned = |index| {
            self.pages_of(die, index).filter_map(|place| Some((self.media.owner(place)?, place)))
        };
        let mut kept = FxHashMap::default();
        for (page, place) in blocks.clone().flat_map(owned) {
            kept.entry(page)
                .and_modify(|it| *it = self.rank_copies(*it, place)[1])
                .or_insert(place);
        }
        let valid = |index| owned(index).filter(|(page, place)| kept[page] == *place).count();
        blocks.into_iter().any(|index| erased(index) == 0 && valid(index) <= room)
    }

    /// Of two copies of a page, the one to drop and the one to keep. A process died between a
    /// program and the end of the page that it replaced. No host has heard of that program, so
    /// either would do, but the victim of a collection may have no room to be moved twice.
    fn rank_copies(&self, one: PhysicalPage, other: PhysicalPage) -> [PhysicalPage; 2] {
        let mut copies = [one, other];
        copies.sort_by_key(|&place| {
            let die = self.die_of(place);
            let index = place.0 / self.layout.block_pages / self.layout.dies;
            let is_open =
                self.pages_of(die, index).next_back().is_some_and(|p| self.media.is_erased(p));
            (is_open, self.count_valid(die, index), place.0)
        });
        copies
    }

    fn count_valid(&self, die: DieId, index: u32) -> usize {
        self.pages_of(die, index).filter(|&place| self.media.owner(place).is_some()).count()
    }

    fn pages_of(
        &self,
        die: DieId,
        index: u32,
    ) -> impl DoubleEndedIterator<Item = PhysicalPage> + use<> {
        let first = self.first_page(die, index);
        (first..first + self.layout.block_pages).map(PhysicalPage)
    }

    /// Forgets everything but the NAND and the journal, and derives it again.
    pub(crate) fn recover(&mut self, fuel: &mut Fuel) -> Result<(), Halt> {
        self.budget.refund(self.map.charged());
        self.map = Map::new(self.layout.logical_pages, &self.budget)?;
        self.blocks = LazyArray::new(self.blocks.len(), &self.budget)?;
        (self.stats.valid_pages, self.stats.used_pages) = (0, 0);
        self.rebuild_map(fuel)?;
        for die in 0..self.dies.len() {
            self.dies[die] = Die::new(&self.layout, self.policy);
            self.rebuild_die(die, fuel)?;
        }
        self.woken.clear();

        let pages =
            (0..self.stripes_used * self.layout.dies * self.layout.block_pages).map(PhysicalPage);
        let stored = pages.filter(|&p| self.media.owner(p).is_some()).map(|p| self.media.data(p));
        let cached = self.journal.contents();
        self.store.keep_only(stored.chain(cached.iter().map(|record| record.2)));
        self.replay(&cached, fuel)
    }

    fn rebuild_map(&mut self, fuel: &mut Fuel) -> Result<(), Halt> {
        let mut dropped = Vec::new();
        for number in 0..self.stripes_used * self.layout.dies {
            let (die, index) = ((number % self.layout.dies) as DieId, number / self.layout.dies);
            for place in self.pages_of(die, index) {
                let Some(page) = self.media.owner(place) else { continue };
                self.map.reserve(page, &mut self.budget)?;
                self.blocks[number as usize].valid += 1;
                self.stats.valid_pages += 1;
                if let Some(other) = self.map.replace(page, Some(place)) {
                    let [worse, better] = self.rank_copies(other, place);
                    self.map.replace(page, Some(better));
                    dropped.push(worse);
                }
            }
        }
        for place in dropped {
            fuel.burn()?;
            self.invalidate(place);
        }
        Ok(())
    }

    fn rebuild_die(&mut self, die: DieId, fuel: &mut Fuel) -> Result<(), Halt> {
        let block_pages = self.layout.block_pages;
        let mut pool = Pool::starting_at(self.stripes_used, self.layout.blocks);
        let (mut full, mut open) = (Vec::new(), Vec::new());
        for index in 0..self.stripes_used {
            let first = self.first_page(die, index);
            match self.pages_of(die, index).rfind(|&place| !self.media.is_erased(place)) {
                None => pool.give(index, self.media.erase_count(first / block_pages)),
                Some(last) => {
                    self.stats.used_pages += u64::from(last.0 + 1 - first);
                    match last.0 + 1..first + block_pages {
                        room if room.is_empty() => full.push(index),
                        room => open.push(room),
                    }
                }
            }
        }
        self.dies[die].pool = pool;
        open.sort_by_key(ExactSizeIterator::len);
        self.dies[die].frontiers[Writer::Collector as usize] = open.pop().unwrap_or(0..0);
        if self.dies[die].pool.len() == 0 {
            self.finish_collection(die, &mut full, fuel)?;
        }

        let sealed_at =
            |ftl: &Self, index| ftl.media.sealed_at(ftl.first_page(die, index) / block_pages);
        full.sort_by_key(|&index| sealed_at(self, index));
        for index in full {
            self.age = self.age.max(sealed_at(self, index));
            self.seal(self.first_page(die, index) / block_pages, sealed_at(self, index));
        }
        // A process may have died in the middle of a unit. Only damage leaves a third open block.
        let keep = open.pop();
        for room in open.into_iter().chain(keep.clone()) {
            let unit =
                if Some(&room) == keep.as_ref() { self.layout.unit_pages } else { block_pages };
            self.dies[die].frontiers[Writer::Host as usize] = room;
            self.pad(die, Writer::Host, unit);
        }
        self.pad(die, Writer::Collector, self.layout.unit_pages);
        Ok(())
    }

    fn pad(&mut self, die: DieId, writer: Writer, multiple: u32) {
        while !self.dies[die].frontiers[writer as usize].start.is_multiple_of(multiple) {
            self.stats.padding_pages += 1;
            self.append(die, writer, None);
        }
    }

    /// A collection had taken the die's last free block. Its victim fits into what is left of that
    /// block, and so does the emptiest one, but whichever the policy would choose may not.
    fn finish_collection(
        &mut self,
        die: DieId,
        full: &mut Vec<u32>,
        fuel: &mut Fuel,
    ) -> Result<(), Halt> {
        let emptiest = (0..full.len()).min_by_key(|&place| self.count_valid(die, full[place]));
        let Some(index) = emptiest.map(|place| full.swap_remove(place)) else { return Ok(()) };
        for place in self.pages_of(die, index) {
            if let Some(page) = self.media.owner(place) {
                fuel.burn()?;
                self.stats.gc_pages_moved += 1;
                self.remap(die, Writer::Collector, page, self.media.data(place));
            }
        }
        fuel.burn()?;
        self.erase(die, index);
        Ok(())
    }

    /// Programs what a protected cache held.
    fn replay(
        &mut self,
        cached: &[(u32, LogicalPage, Handle)],
        fuel: &mut Fuel,
    ) -> Result<(), Halt> {
        let mut die = 0;
        for unit in cached.chunks(self.layout.unit_pages as usize) {
            die = self.make_room_at_once(die, Urgency::Forced);
            for &(record, page, data) in unit {
                fuel.burn()?;
                self.reserve(page)?;
                // It may have been programmed just before the end.
                if self.translate(page).map(|place| self.data(place)) != Some(data) {
                    self.stats.host_pages_written += 1;
                    self.stats.host_bytes_written += crate::PAGE as u64;
                    self.write(die, page, data);
                }
                self.journal.remove(record);
            }
            self.pad(die, Writer::Host, self.layout.unit_pages);
        }
        self.journal.restart();
        Ok(())
    }
}
