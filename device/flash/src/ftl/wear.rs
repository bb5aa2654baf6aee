//! Static wear levelling: a block whose data is never rewritten would otherwise never wear.

use super::Ftl;
use crate::units::DieId;

/// What one die knows of its wear.
#[derive(Default)]
pub(super) struct Wear {
    /// The erase count of the block that was last erased.
    pub(super) latest: u32,
    /// No block has a lower count, which spares most searches.
    least: u32,
    /// Such a victim frees next to nothing, so two never follow each other.
    has_just_levelled: bool,
}

impl Ftl {
    /// Takes the die's least worn full block from its policy, if that is due.
    pub(super) fn take_cold_victim(&mut self, die: DieId) -> Option<u32> {
        let (gap, dies) = (self.wear_gap?, self.layout.dies);
        let wear = &mut self.dies[die].wear;
        let latest = wear.latest;
        if std::mem::take(&mut wear.has_just_levelled) || latest <= wear.least.saturating_add(gap) {
            return None;
        }
        let blocks = (0..self.stripes_used).map(|index| (index * dies + die as u32, index));
        let counted = blocks.map(|(number, index)| (self.media.erase_count(number), number, index));
        wear.least = counted.clone().map(|block| block.0).min()?;
        let (count, _, index) = counted.filter(|b| self.blocks[b.1 as usize].sealed == 1).min()?;
        (latest > count.saturating_add(gap)).then_some(())?;
        wear.has_just_levelled = true;
        self.dies[die].policy.remove(index);
        self.stats.blocks_levelled += 1;
        Some(index)
    }

    /// Each erase count with the number of blocks that have it, in order.
    pub(crate) fn erase_counts(&self) -> Vec<(u32, u64)> {
        let (used, all) = (self.stripes_used * self.layout.dies, self.blocks.len() as u64);
        let mut counts = std::collections::BTreeMap::from([(0, all - u64::from(used))]);
        (0..used).for_each(|block| *counts.entry(self.media.erase_count(block)).or_default() += 1);
        counts.into_iter().filter(|&(_, blocks)| blocks > 0).collect()
    }
}
