//! Rebuilds the FTL from what the NAND holds, after a power cut or in a new process.
//!
//! Every change that this makes to the NAND leaves it fit for another recovery.

use super::{Die, Ftl, Writer, map::Map, pool::Pool};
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
        let mut owners = vec![None; self.store.len() as usize + 1];
        let pages =
            (0..self.stripes_used * self.layout.dies * self.layout.block_pages).map(PhysicalPage);
        let stored = pages.filter_map(|p| Some((self.media.owner(p)?, self.media.data(p), false)));
        let cached = self.journal.contents().into_iter().map(|(_, page, data)| (page, data, true));
        for (page, data, is_cached) in stored.chain(cached) {
            if page.0 >= self.layout.logical_pages {
                return Some(if is_cached { Area::Journal } else { Area::Owners });
            }
            let owner = owners.get_mut(data.number() as usize).map(|o| *o.get_or_insert(page));
            if data != Handle::ZEROS && owner != Some(page) {
                return Some(if is_cached { Area::Journal } else { Area::Handles });
            }
        }
        // A die without a free block needs a victim that fits, but for a page that was being moved.
        let has_room = |die| {
            let erased =
                |index| self.pages_of(die, index).rev().take_while(|&p| self.media.is_erased(p));
            let room = (0..self.stripes_used).map(|index| erased(index).count()).max().unwrap_or(0);
            let is_victim =
                |index| erased(index).count() == 0 && self.count_valid(die, index) <= room + 1;
            self.stripes_used < self.layout.blocks
                || room == self.layout.block_pages as usize
                || (0..self.stripes_used).any(is_victim)
        };
        (!(0..self.layout.dies as DieId).all(has_room)).then_some(Area::Owners)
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
        for number in 0..self.stripes_used * self.layout.dies {
            let (die, index) = ((number % self.layout.dies) as DieId, number / self.layout.dies);
            for place in self.pages_of(die, index) {
                let Some(page) = self.media.owner(place) else { continue };
                self.map.reserve(page, &mut self.budget)?;
                if self.map.get(page).is_some() {
                    // A process died between a program and the end of the page that it replaced.
                    // No host has heard of that program, so either copy will do.
                    fuel.burn()?;
                    self.media.retire(place);
                } else {
                    self.map.replace(page, Some(place));
                    self.blocks[number as usize].valid += 1;
                    self.stats.valid_pages += 1;
                }
            }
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
            die = self.make_room_at_once(die);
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
