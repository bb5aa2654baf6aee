//! Ages a new drive. The writes and collections are the FTL's own, but take no time.

use crate::config::{Config, Layout};
use crate::engine::Flash;
use crate::ftl::{Ftl, METADATA_BYTES, Urgency};
use crate::memory::OutOfMemory;
use crate::store::Handle;
use crate::units::{Bytes, DieId, LogicalPage};

/// More raw flash than this would take many minutes.
const MAX_RAW_BYTES: u64 = 1 << 40;
/// Random pages are drawn this far ahead, so that their misses of the CPU's cache overlap.
const AHEAD: usize = 16;
const PAGES_PER_REPORT: u64 = 1 << 16;

/// The state that a drive starts in. Preconditioned pages are mapped, and read as zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precondition {
    /// Empty.
    #[default]
    None,
    /// Written once from start to end.
    Fill,
    /// Filled, then overwritten at random with twice the raw flash. The dies are out of step, and
    /// have as many free blocks as the load that comes would leave them.
    Steady,
}

/// Why a drive cannot be preconditioned.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum PreconditionError {
    #[error(
        "preconditioning takes up to {limit} of raw flash, and this drive has {raw}; lower \
         --capacity, or geometry.blocks or blks_per_pl if one is given"
    )]
    TooLarge { raw: Bytes, limit: Bytes },

    #[error(transparent)]
    OutOfMemory(#[from] OutOfMemory),
}

impl Precondition {
    /// Checks that a drive is small enough for this.
    pub fn check(self, config: &Config) -> Result<(), PreconditionError> {
        let raw = config.geometry.stripe_bytes().saturating_mul(config.geometry.blocks.into());
        if self != Self::None && raw > MAX_RAW_BYTES.into() {
            let (raw, limit) = (Bytes(raw as u64), Bytes(MAX_RAW_BYTES));
            return Err(PreconditionError::TooLarge { raw, limit });
        }
        Ok(())
    }
}

impl Flash {
    /// Brings a new drive into `state`, with its counters at zero. `progress` is told the pages
    /// written and their total from time to time.
    ///
    /// # Panics
    /// If the drive has been written.
    pub fn precondition(
        &mut self,
        state: Precondition,
        seed: u64,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<(), PreconditionError> {
        state.check(self.config())?;
        let ftl = &mut self.ftl;
        let (logical, raw) = (ftl.layout.logical_pages, u64::from(ftl.layout.raw_pages()));
        // A drive that has just moved to another watermark collects unevenly for a while. So it ages
        // half way between the two, and its last writes take it down to the forced one.
        let Layout { forced, background, block_pages, .. } = ftl.layout;
        let above_forced = (background - forced) / 2;
        let aged = u64::from(logical) + 2 * raw;
        let total = match state {
            Precondition::None => return Ok(()),
            Precondition::Fill => u64::from(logical),
            Precondition::Steady => aged + u64::from(above_forced * block_pages * ftl.layout.dies),
        };
        assert_eq!(ftl.stats.used_pages, 0, "only a new drive can be preconditioned");
        ftl.budget.expect(u64::from(logical) * METADATA_BYTES)?;

        let mut random = fastrand::Rng::with_seed(seed);
        let mut coming = [(); AHEAD].map(|()| LogicalPage(random.u32(..logical)));
        let (dies, unit) = (ftl.layout.dies as DieId, u64::from(ftl.layout.unit_pages));
        let mut die = dies - 1;
        if state == Precondition::Steady {
            ftl.set_background_watermarks(forced + above_forced);
        }
        for written in 0..total.next_multiple_of(unit) {
            if written % PAGES_PER_REPORT == 0 {
                progress(written, total);
            }
            if written % unit == 0 {
                ftl.stay_backed()?;
                let is_ageing = (logical.into()..aged).contains(&written);
                let urgency = if is_ageing { Urgency::Background } else { Urgency::Forced };
                die = ftl.make_room_at_once(die, urgency);
            }
            if written < u64::from(logical) {
                ftl.reserve(LogicalPage(written as u32))?;
                ftl.write(die, LogicalPage(written as u32), Handle::ZEROS);
            } else if written < total {
                let (turn, new) =
                    ((written - u64::from(logical)) as usize, LogicalPage(random.u32(..logical)));
                ftl.prefetch(new);
                ftl.prefetch_replacement(coming[(turn + AHEAD / 2) % AHEAD]);
                ftl.write(die, std::mem::replace(&mut coming[turn % AHEAD], new), Handle::ZEROS);
            } else {
                ftl.waste(die);
            }
        }
        if state == Precondition::Steady {
            stagger(ftl, &mut random)?;
            (0..dies).for_each(|die| ftl.collect_at_once(die, Urgency::Forced));
            self.await_load();
        } else {
            (0..dies).for_each(|die| ftl.collect_at_once(die, Urgency::Background));
        }
        progress(total, total);
        self.ftl.reset_counters();
        self.reset_counters();
        Ok(())
    }
}

/// Writes a different share of one more block to each die. Dies that have taken turns would all
/// fill their open blocks at the same time, and then all collect.
fn stagger(ftl: &mut Ftl, random: &mut fastrand::Rng) -> Result<(), OutOfMemory> {
    let Layout { logical_pages, dies, block_pages, unit_pages, .. } = ftl.layout;
    let mut order = Vec::from_iter(0..dies as DieId);
    random.shuffle(&mut order);
    for (rank, die) in (0..).zip(order) {
        for _ in 0..rank * u64::from(block_pages / unit_pages) / u64::from(dies) {
            ftl.stay_backed()?;
            let die = ftl.make_room_at_once(die + dies as DieId - 1, Urgency::Forced);
            for _ in 0..unit_pages {
                ftl.write(die, LogicalPage(random.u32(..logical_pages)), Handle::ZEROS);
            }
        }
    }
    Ok(())
}
