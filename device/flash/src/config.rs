//! What a flash array is made of, and whether it can work.

use crate::ftl::victim;
use crate::units::{Bytes, Nanos, PAGE};

const MAX_DIES: u64 = 4096;
const MAX_BLOCK_PAGES: u64 = 1 << 20;
/// Page numbers are 32 bits wide, and two values stand for "erased" and "obsolete".
const MAX_RAW_PAGES: u128 = u32::MAX as u128 - 1;

/// Everything that shapes a [`Flash`](crate::Flash). Start from [`Default`] and set fields.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// Bytes that the host can address: a multiple of [`PAGE`].
    pub capacity: u64,
    /// The NAND array.
    pub geometry: Geometry,
    /// What each step takes.
    pub timing: Timing,
    /// Garbage collection.
    pub gc: GcConfig,
    /// The write cache.
    pub cache: CacheConfig,
    /// Requests that may be in service at once. Tags count from 0 to one below this.
    pub tags: u16,
    /// If false, time and mappings are modelled but no bytes are moved or kept.
    pub keep_data: bool,
    /// The most host memory to take for data and mappings, if less than the host has.
    pub memory_limit: Option<u64>,
    /// Host memory to take for data at the start, so that first writes do not wait for the kernel.
    pub memory_reserve: u64,
}

/// The NAND array. The planes of a die work in step, so the FTL treats one block from each as a
/// single block, and one page from each as the unit that it programs.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Geometry {
    /// Channels.
    pub channels: u32,
    /// Dies on each channel.
    pub dies: u32,
    /// Planes in each die.
    pub planes: u32,
    /// Blocks in each plane.
    pub blocks: u32,
    /// NAND pages in each block.
    pub pages: u32,
    /// Bytes in a NAND page: a multiple of [`PAGE`].
    pub page_size: u32,
}

/// What each step takes when nothing is in its way.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Timing {
    /// Sensing a page, on the die: the mean over the page types.
    pub read: Nanos,
    /// Programming a page, on the die: likewise.
    pub program: Nanos,
    /// Bits in a cell, from 1 to 3. A block's pages take turns at so many types.
    pub cell_bits: u32,
    /// The share by which the fastest type senses sooner than the mean, and the slowest later.
    pub read_spread: f64,
    /// The same for programs.
    pub program_spread: f64,
    /// If false, the dies and channels take no time, whatever the other fields say.
    pub nand_delay: bool,
    /// What a read may interrupt.
    pub suspend: Suspend,
    /// The time that a die needs to set such an operation aside.
    pub suspend_time: Nanos,
    /// The most reads that one operation makes way for.
    pub suspend_limit: u32,
    /// Erasing a block, on the die.
    pub erase: Nanos,
    /// Moving 4 KiB over a channel.
    pub transfer: Nanos,
    /// The firmware's work on one command. It works on one at a time.
    pub command: Nanos,
    /// Added to each read, without holding up others.
    pub read_delay: Nanos,
    /// Added to each write before its data is in the cache, likewise.
    pub write_delay: Nanos,
    /// How many bytes past a sequential read idle dies sense ahead; 0 for none.
    pub read_ahead: u64,
    /// Bytes per second over the host link in each direction; `None` for no limit.
    pub link_bandwidth: Option<u64>,
}

/// The NAND operations that make way for a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Suspend {
    /// None.
    None,
    /// Erases.
    Erase,
    /// Erases and programs.
    All,
}

/// When and what to collect. Each die collects by itself.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct GcConfig {
    /// One of [`victim_policies`](crate::victim_policies).
    pub policy: String,
    /// An idle die collects while no more than this share of its spare blocks is free.
    pub background: f64,
    /// A die collects and takes no writes while no more than this share is free.
    pub forced: f64,
    /// Whether host commands get the die between two steps, rather than between two victims.
    pub preemptive: bool,
    /// If false, collections take no time, though they still move pages and wear blocks.
    pub delay: bool,
    /// A die moves the data off its least worn block when another has been erased more than this
    /// many times more. `None` leaves cold data where it is.
    pub wear_gap: Option<u32>,
}

/// The write cache.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CacheConfig {
    /// Bytes. With none, a write completes once it is programmed.
    pub size: u64,
    /// Whether it outlasts a power cut, so that Flush and FUA need not wait for the NAND.
    pub protected: bool,
    /// The share of it that is not programmed until more comes or somebody waits for it.
    pub retain: f64,
    /// Whether a write joins an earlier one to the same page that no die has taken yet.
    pub merge: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            capacity: 4 << 30,
            geometry: Geometry {
                channels: 8,
                dies: 2,
                planes: 1,
                blocks: 320,
                pages: 256,
                page_size: PAGE as u32,
            },
            timing: Timing {
                read: Nanos::micros(50),
                program: Nanos::micros(250),
                cell_bits: 1,
                read_spread: 0.2,
                program_spread: 0.5,
                nand_delay: true,
                suspend: Suspend::None,
                suspend_time: Nanos::micros(20),
                suspend_limit: 16,
                read_delay: Nanos::ZERO,
                write_delay: Nanos::ZERO,
                read_ahead: 0,
                erase: Nanos::micros(3000),
                transfer: Nanos::micros(5),
                command: Nanos::micros(1),
                link_bandwidth: Some(3_200_000_000),
            },
            gc: GcConfig {
                policy: "greedy".into(),
                background: 0.05,
                forced: 0.02,
                preemptive: false,
                delay: true,
                wear_gap: None,
            },
            cache: CacheConfig { size: 4 << 20, protected: false, retain: 0.0, merge: true },
            tags: 1024,
            keep_data: true,
            memory_limit: None,
            memory_reserve: 0,
        }
    }
}

/// Why a [`Config`] cannot work.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum ConfigError {
    #[error("{0}")]
    Invalid(String),

    #[error(
        "a capacity of {capacity} leaves garbage collection no room: of {raw} of flash, each of \
         the {dies} dies must keep {reserved} of its {blocks} blocks spare, so at most {most} can \
         be exposed with that much flash"
    )]
    NoRoom { capacity: Bytes, raw: Bytes, dies: u32, blocks: u32, reserved: u32, most: Bytes },

    #[error(transparent)]
    State(#[from] crate::StateError),

    #[error(transparent)]
    OutOfMemory(#[from] crate::OutOfMemory),
}

impl Geometry {
    /// The bytes in one block of every plane of every die.
    pub fn stripe_bytes(&self) -> u128 {
        let factors = [self.channels, self.dies, self.planes, self.pages, self.page_size];
        factors.into_iter().fold(1, |product, n| product.saturating_mul(n.into()))
    }

    fn validate(&self) -> Result<(), String> {
        let Self { channels, dies, planes, blocks, pages, page_size } = *self;
        if [channels, dies, planes, blocks, pages, page_size].contains(&0) {
            return Err("every count in the geometry must be at least 1".into());
        }
        if !(page_size as usize).is_multiple_of(PAGE) {
            return Err(format!("geometry.page_size is {page_size}; give a multiple of 4KiB"));
        }
        let all_dies = u64::from(channels) * u64::from(dies);
        if all_dies > MAX_DIES {
            return Err(format!("the geometry has {all_dies} dies, and the limit is {MAX_DIES}"));
        }
        let stripe_pages = self.stripe_bytes() / PAGE as u128;
        if stripe_pages / u128::from(all_dies) > MAX_BLOCK_PAGES.into() {
            return Err("planes x pages x page_size is past the limit of 4 GiB".into());
        }
        if stripe_pages * u128::from(blocks) > MAX_RAW_PAGES {
            return Err("raw flash must stay under 16 TiB; lower the capacity, or geometry.blocks if that is given".into());
        }
        Ok(())
    }
}

impl Config {
    /// Checks that a drive like this can work.
    pub fn validate(&self) -> Result<(), ConfigError> {
        self.layout().map(drop)
    }

    /// Whether a page that is replaced can be used again as it is.
    pub(crate) fn needs_no_erase(&self) -> bool {
        self.gc.policy == victim::NONE
    }

    /// The pages that the cache holds.
    pub(crate) fn cache_slots(&self, layout: &Layout) -> usize {
        let unit = layout.unit_pages as usize;
        match self.cache.size as usize / PAGE {
            // Without a cache there are still buffers, enough to keep every die busy.
            0 => 2 * layout.dies as usize * unit + 256,
            slots => slots.max(unit),
        }
    }

    pub(crate) fn layout(&self) -> Result<Layout, ConfigError> {
        self.geometry
            .validate()
            .and_then(|()| self.check_values())
            .map_err(ConfigError::Invalid)?;
        let Geometry { channels, blocks, pages, .. } = self.geometry;
        let dies = channels * self.geometry.dies;
        let unit_pages = self.geometry.planes * (self.geometry.page_size / PAGE as u32);
        let block_pages = unit_pages * pages;

        let stripe = self.geometry.stripe_bytes() as u64;
        let spare = (f64::from(blocks) - self.capacity as f64 / stripe as f64).max(0.0);
        // One free block is what a collection needs to finish.
        let forced = ((spare * self.gc.forced) as u32).max(1);
        let background = ((spare * self.gc.background) as u32).max(forced + 1);

        // With two blocks open, the rest must leave some block a whole program unit of garbage.
        let reserved = background + 2;
        let usable = blocks.saturating_sub(reserved) * dies * (block_pages - unit_pages + 1);
        let most = u64::from(usable) * PAGE as u64;
        if self.capacity > most {
            let (capacity, raw) = (Bytes(self.capacity), Bytes(stripe * u64::from(blocks)));
            let most = Bytes(most);
            return Err(ConfigError::NoRoom { capacity, raw, dies, blocks, reserved, most });
        }
        let logical_pages = (self.capacity / PAGE as u64) as u32;
        Ok(Layout { logical_pages, dies, blocks, block_pages, unit_pages, forced, background })
    }

    fn check_values(&self) -> Result<(), String> {
        let Timing { read, program, erase, transfer, command, link_bandwidth, .. } = self.timing;
        let Timing { read_delay, write_delay, suspend_time, read_spread, program_spread, .. } =
            self.timing;
        let GcConfig { ref policy, background, forced, .. } = self.gc;
        let require = |holds: bool, message: String| if holds { Ok(()) } else { Err(message) };
        require(
            self.capacity > 0 && self.capacity.is_multiple_of(PAGE as u64),
            format!("the capacity is {} bytes; give a positive multiple of 4KiB", self.capacity),
        )?;
        require(
            [read, program, erase, transfer, command, read_delay, write_delay, suspend_time]
                .iter()
                .all(|&t| t <= Nanos(10_000_000_000)),
            "no nand.* or firmware.* step may take more than 10s".into(),
        )?;
        require(
            (1..=3).contains(&self.timing.cell_bits)
                && [read_spread, program_spread].iter().all(|s| (0.0..1.0).contains(s)),
            "a cell holds 1 to 3 bits, and a spread is a share below 1".into(),
        )?;
        let Geometry { planes, pages, page_size, .. } = self.geometry;
        require(
            !self.needs_no_erase() || (planes, pages, page_size) == (1, 1, PAGE as u32),
            "gc.policy none is for media that can overwrite one page by itself; set geometry.pages \
             and geometry.planes to 1 and geometry.page_size to 4KiB, or set gc.delay=false in \
             its place for flash whose collections take no time".into(),
        )?;
        // Virtual time would stand still under a closed-loop load.
        require(command > Nanos::ZERO, "firmware.command must be at least 1ns".into())?;
        require(
            link_bandwidth.is_none_or(|rate| rate >= 1000),
            "link.bandwidth must be at least 1kB/s".into(),
        )?;
        require(
            0.0 <= forced && forced <= background && background <= 0.9,
            format!(
                "gc.forced is {forced} and gc.background {background}; \
                 they must hold 0 <= forced <= background <= 0.9"
            ),
        )?;
        require(
            victim::named(policy).is_some(),
            format!(
                "there is no GC policy {policy:?}; use {}",
                victim::victim_policies().join(", ")
            ),
        )?;
        require(
            self.cache.size == 0 || (PAGE as u64..=16 << 30).contains(&self.cache.size),
            format!("cache.size is {} bytes; give 0, or 4KiB to 16GiB", self.cache.size),
        )?;
        require((0.0..1.0).contains(&self.cache.retain), "cache.retain must be below 1".into())?;
        require(
            self.timing.read_ahead <= 16 << 20,
            "firmware.read_ahead may be 16MiB at most".into(),
        )?;
        require(self.tags > 0, "a drive must serve at least one command".into())
    }
}

/// A valid geometry in the FTL's terms.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub(crate) logical_pages: u32,
    pub(crate) dies: u32,
    /// Blocks in each die.
    pub(crate) blocks: u32,
    pub(crate) block_pages: u32,
    /// Pages that are sensed or programmed together.
    pub(crate) unit_pages: u32,
    /// The watermarks, in free blocks of one die.
    pub(crate) forced: u32,
    pub(crate) background: u32,
}

impl Layout {
    pub(crate) fn raw_pages(&self) -> u32 {
        self.dies * self.blocks * self.block_pages
    }
}
