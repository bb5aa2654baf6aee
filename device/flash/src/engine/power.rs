//! Power cuts, and starting from a folder.

use std::sync::Arc;

use super::{Flash, Host};
use crate::config::{Config, ConfigError};
use crate::folder::Folder;
use crate::ftl::{Fuel, Halt};
use crate::memory::OutOfMemory;
use crate::units::Nanos;

/// What a power cut did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct PowerCut {
    /// Pages that were in the cache or being programmed, and are gone.
    pub lost_pages: u64,
    /// Whether a die was collecting.
    pub during_gc: bool,
    /// How often the power failed again before the recovery was done.
    pub interrupted_recoveries: u32,
}

impl Flash {
    /// The drive in `folder`, which may be new. A damaged folder is refused, and left as it was.
    pub fn in_folder(config: &Config, folder: Arc<Folder>) -> Result<Self, ConfigError> {
        folder.fill_holes()?;
        let mut flash = Self::with_folder(config, Some(folder.clone()))?;
        if let Some(area) = flash.ftl.find_damage() {
            return Err(folder.damaged(area).into());
        }
        folder.mark_in_use()?;
        flash.ftl.back_journal()?;
        flash.recover(None)?;
        flash.ftl.reset_counters();
        Ok(flash)
    }

    /// Cuts the power and restores it, which takes no time. Requests in service never complete.
    /// `seed` decides which programs under way still succeed. The power fails `again` more times,
    /// each a few NAND operations into the recovery if that takes so many.
    pub fn power_cut(&mut self, seed: u64, again: u32) -> Result<PowerCut, OutOfMemory> {
        let mut random = fastrand::Rng::with_seed(seed);
        self.assume_light_load();
        let during_gc = (0..self.dies.len()).any(|die| self.is_collecting(die));
        for die in 0..self.dies.len() {
            if self.is_programming(die) {
                if random.bool() {
                    self.map_program(die, |_, _| {});
                } else {
                    (0..self.ftl.layout.unit_pages).for_each(|_| self.ftl.waste(die));
                }
            }
        }
        let lost_pages = if self.cache_is_durable() { 0 } else { self.cache.len() as u64 };
        let mut interrupted_recoveries = 0;
        for _ in 0..again {
            interrupted_recoveries += u32::from(!self.recover(Some(random.u64(..4)))?);
        }
        self.recover(None)?;
        Ok(PowerCut { lost_pages, during_gc, interrupted_recoveries })
    }

    /// Programs all that the cache holds, however long that takes in the model.
    pub fn drain(&mut self, host: &mut impl Host) {
        self.assume_light_load();
        while self.cache.len() > 0 {
            self.hurry();
            self.feed_dies();
            self.step(Nanos::NEVER, host).expect("the cache is on its way to the dies");
        }
    }

    /// Says whether it came to its end within `operations`.
    fn recover(&mut self, operations: Option<u64>) -> Result<bool, OutOfMemory> {
        self.forget_work();
        match self.ftl.recover(&mut Fuel(operations.unwrap_or(u64::MAX))) {
            Ok(()) => self.review_all_dies(),
            Err(Halt::Interrupted) => return Ok(false),
            Err(Halt::OutOfMemory(error)) => return Err(error),
        }
        Ok(true)
    }
}
