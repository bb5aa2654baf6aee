//! How long a busy window may be: the formula of the IODA paper's section 4.3.

use crate::config::{Config, ConfigError};
use crate::units::{Nanos, PAGE};

/// A day's writes are taken to come within eight hours.
const WORKING_DAY_SECONDS: f64 = 8.0 * 3600.0;
const SHORTEST: f64 = 1e-3;
const LONGEST: f64 = 60.0;

/// What the formula takes from a drive. Sizes are in bytes, times in seconds, and rates in bytes
/// per second. Start from [`Self::of`], and change what is to differ.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct WindowFormula {
    /// The share of the over-provisioned space that writes may use up between two windows: what
    /// lies between the two GC watermarks.
    pub share: f64,
    /// R_v, the share of a victim's pages that are valid: that of uniform random writes.
    pub valid: f64,
    /// B_burst, the fastest that writes can come: the channels' total, or the link's if it is less.
    pub burst: f64,
    /// S_blk, a block of every plane of a die.
    pub block: f64,
    /// S_t, all flash.
    pub raw: f64,
    /// S_p, the part of it that the host does not see.
    pub spare: f64,
    channels: f64,
    /// To read and program again all of a block.
    copy: f64,
    erase: f64,
}

fn seconds(time: Nanos) -> f64 {
    time.0 as f64 / 1e9
}

/// The valid share that gives this utilisation, which is (share - 1) / ln(share).
fn valid_share(utilisation: f64) -> f64 {
    let (mut low, mut high) = (0.0, 1.0_f64);
    for _ in 0..50 {
        let middle = (low + high) / 2.0;
        *(if (middle - 1.0) / middle.ln() < utilisation { &mut low } else { &mut high }) = middle;
    }
    low
}

impl WindowFormula {
    /// That of a drive.
    pub fn of(config: &Config) -> Result<Self, ConfigError> {
        let (layout, timing) = (config.layout()?, &config.timing);
        let block = f64::from(layout.block_pages) * PAGE as f64;
        let (dies, channels) = (f64::from(layout.dies), f64::from(config.geometry.channels));
        let raw = block * dies * f64::from(layout.blocks);
        let spare = raw - config.capacity as f64;
        let unit = f64::from(layout.unit_pages) * PAGE as f64;
        let transfer = seconds(timing.transfer * layout.unit_pages);
        let inner = match timing.transfer {
            Nanos::ZERO => dies * unit / seconds(timing.program),
            _ => channels * unit / transfer,
        };
        let in_use = raw - block * dies * f64::from(layout.background);
        Ok(Self {
            share: block * dies * f64::from(layout.background - layout.forced) / spare,
            valid: valid_share(config.capacity as f64 / in_use),
            burst: timing.link_bandwidth.map_or(inner, |link| inner.min(link as f64)),
            block,
            raw,
            spare,
            channels,
            copy: (seconds(timing.read + timing.program) + 2.0 * transfer) * block / unit,
            erase: seconds(timing.erase),
        })
    }

    /// T_gc, the time to collect one block.
    pub fn collection(&self) -> f64 {
        self.valid * self.copy + self.erase
    }

    /// S_r, what one collection on each channel frees.
    pub fn reclaimed(&self) -> f64 {
        (1.0 - self.valid) * self.block * self.channels
    }

    /// B_gc.
    pub fn cleaning(&self) -> f64 {
        self.reclaimed() / self.collection()
    }

    /// B_norm for so many drive writes per day, up to [`Self::burst`].
    pub fn normal(&self, dwpd: f64) -> f64 {
        (dwpd * (self.raw - self.spare) / WORKING_DAY_SECONDS).min(self.burst)
    }

    /// The paper's bound for writes at `rate`, where a cycle has so many windows. It is infinite
    /// if one window's collections free more than a cycle's writes take.
    pub fn bound(&self, turns: u32, rate: f64) -> f64 {
        let net = f64::from(turns) * rate - self.cleaning();
        if net > 0.0 { self.share * self.spare / net } else { f64::INFINITY }
    }

    /// The window that a drive takes. The bound lets space be spent before the window that frees
    /// it, so this also holds the writes between two windows to the share. It is one collection
    /// and 1 ms at least, and a minute at most.
    pub fn window(&self, turns: u32, rate: f64) -> Nanos {
        let between = self.share * self.spare / (f64::from(turns.saturating_sub(1)) * rate);
        let window = self.bound(turns, rate).min(between).max(self.collection());
        Nanos::micros((window.clamp(SHORTEST, LONGEST) * 1e6) as u64)
    }
}
