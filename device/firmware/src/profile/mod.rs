//! Profiles: the description of a drive, from a built-in name or a file, with overrides.
//!
//! ```
//! use flashrig_firmware::profile::Builder;
//!
//! let profile = Builder::load("femu")?.set("nand.read", "25us")?.build()?;
//! assert_eq!(profile.flash().timing.read.0, 25_000);
//! # Ok::<(), flashrig_firmware::profile::Error>(())
//! ```

mod file;
mod keys;
mod room;
mod values;

use std::path::Path;

use flashrig_flash::{Bytes, Config, Nanos, PAGE, WindowFormula};

use self::keys::{BLOCKS, CAPACITY, Key, OVERPROVISION, PAGES};
pub use self::values::{parse_duration, parse_size};
use crate::arbitration::Fairness;
use crate::faults::Rules;
use crate::interrupts::Settings;

/// Name, description, and the keys that differ from the default profile's.
const BUILT_IN: &[(&str, &str, &str)] = &[
    ("default", "a small drive with 16 dies and a volatile write cache", ""),
    ("ram", "no media or link delay", include_str!("../../profiles/ram.toml")),
    (
        "femu",
        "the geometry and timing of FEMU's black-box SSD",
        include_str!("../../profiles/femu.toml"),
    ),
    (
        "ioda",
        "the FEMU column of Table 2 in the IODA paper",
        include_str!("../../profiles/ioda.toml"),
    ),
    (
        "optane-p4800x",
        "Intel Optane SSD DC P4800X: 3D XPoint, with no GC",
        include_str!("../../profiles/optane-p4800x.toml"),
    ),
    (
        "p3700",
        "Intel SSD DC P3700: MLC flash with a protected cache",
        include_str!("../../profiles/p3700.toml"),
    ),
    (
        "970-pro",
        "Samsung 970 PRO: MLC flash with a volatile cache",
        include_str!("../../profiles/970-pro.toml"),
    ),
];

/// With fewer blocks in a plane, the few that are free or open distort write amplification. So a
/// lower capacity shrinks the blocks, down to this many pages.
const ENOUGH_BLOCKS: f64 = 192.0;
const FEWEST_PAGES: u32 = 32;

/// The names of the built-in profiles, each with a description.
pub fn built_in() -> impl Iterator<Item = (&'static str, &'static str)> {
    BUILT_IN.iter().map(|&(name, description, _)| (name, description))
}

/// A profile or an override that cannot be used. The message says why, and how to mend it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(crate) String);

/// A drive that can be built.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    pub(crate) flash: Config,
    pub(crate) overprovision: f64,
    pub(crate) endurance: u32,
    pub(crate) block_size: u32,
    pub(crate) pmr_size: u64,
    pub(crate) queues: u16,
    pub(crate) commands: u16,
    pub(crate) interrupts: Settings,
    pub(crate) arbitration: String,
    pub(crate) fairness: Fairness,
    pub(crate) dwpd: Option<u32>,
    pub(crate) faults: Rules,
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            flash: Config::default(),
            overprovision: 0.2,
            endurance: 3000,
            block_size: 512,
            pmr_size: 2 << 20,
            queues: 64,
            commands: 256,
            interrupts: Settings::default(),
            arbitration: "round-robin".into(),
            fairness: Fairness::default(),
            dwpd: None,
            faults: Rules::default(),
        }
    }
}

impl Profile {
    /// The flash that it describes.
    pub fn flash(&self) -> &Config {
        &self.flash
    }

    /// The bytes in a logical block of a new drive.
    pub fn block_size(&self) -> u32 {
        self.block_size
    }

    /// The most I/O queues of one controller.
    pub fn queues(&self) -> u16 {
        self.queues
    }

    /// Interrupt vectors: one for each I/O queue, and the admin queue's.
    pub fn vectors(&self) -> u16 {
        self.queues + 1
    }

    /// Whether a completed write can be lost with the power, unless it is flushed.
    pub fn has_volatile_cache(&self) -> bool {
        self.flash.cache.size > 0 && !self.flash.cache.protected
    }

    /// The busy window that the drive chooses in an array whose cycle has so many windows.
    pub fn busy_window(&self, turns: u32) -> Nanos {
        let formula = WindowFormula::of(&self.flash).expect("the profile is valid");
        formula.window(turns, self.dwpd.map_or(formula.burst, |dwpd| formula.normal(dwpd.into())))
    }

    /// The profile with other values for keys that a running drive can change.
    pub(crate) fn with_live(&self, settings: &[(String, String)]) -> Result<Self, Error> {
        let mut profile = self.clone();
        for (name, value) in settings {
            keys::find_live(name).and_then(|key| key.assign(&mut profile, value)).map_err(Error)?;
        }
        profile.check().map(|()| profile)
    }

    fn check(&self) -> Result<(), Error> {
        self.interrupts.check().map_err(|cause| Error(cause.into()))?;
        self.flash.validate().map_err(|cause| Error(cause.to_string()))
    }

    /// A key's value as `--set` would give it.
    pub fn get(&self, key: &str) -> Result<(&'static str, String), Error> {
        let key = keys::find(key).map_err(Error)?;
        Ok((key.name, (key.get)(self).to_string().trim_matches('"').into()))
    }

    fn blocks_needed(&self) -> f64 {
        let stripe = self.flash.geometry.stripe_bytes() as f64;
        // The margin keeps rounding errors from adding a block.
        (self.flash.capacity as f64 / (1.0 - self.overprovision) / stripe - 1e-6).ceil()
    }

    fn raw_bytes(&self) -> f64 {
        self.flash.geometry.stripe_bytes() as f64 * f64::from(self.flash.geometry.blocks)
    }
}

/// A profile that is still open to overrides.
#[derive(Clone, Debug)]
pub struct Builder {
    profile: Profile,
    /// The three keys that size the drive, least recently set first. That one is derived.
    sizing: [&'static str; 3],
    overridden: Vec<&'static str>,
}

impl Builder {
    /// Starts from a built-in profile or a TOML file. Keys that a file leaves out are as in the
    /// default profile.
    pub fn load(source: impl AsRef<Path>) -> Result<Self, Error> {
        let path = source.as_ref();
        let name = path.to_string_lossy();
        let text = match BUILT_IN.iter().find(|known| known.0.eq_ignore_ascii_case(&name)) {
            Some(&(.., text)) => Ok(text.to_owned()),
            None if path.exists() || name.contains(['/', '.']) => file::read(path),
            None => {
                let names = built_in().map(|(name, _)| name);
                let nearest = keys::nearest(&name, names);
                return Err(Error(format!(
                    "there is no profile {name:?}; did you mean {nearest}? \
                     `flashrig profile` lists them all"
                )));
            }
        };
        let builder = text.and_then(|text| Self::from_toml(&text));
        builder.map_err(|cause| Error(format!("profile {name}: {cause}")))
    }

    fn from_toml(text: &str) -> Result<Self, String> {
        let sizing = [BLOCKS, CAPACITY, OVERPROVISION];
        let mut builder = Self { profile: Profile::default(), sizing, overridden: Vec::new() };
        let mut settings = file::parse(text)?;
        // The order of a file's lines means nothing.
        settings.sort_by_key(|(key, _)| sizing.iter().position(|&name| name == key.name));
        settings.iter().try_for_each(|(key, value)| builder.assign(key, value))?;
        builder.check_agreement()?;
        Ok(builder.into_base())
    }

    /// Makes the overrides so far part of the profile, as if it had been loaded with them. Any of
    /// the keys that size the drive can then be overridden again.
    pub fn into_base(mut self) -> Self {
        self.overridden.clear();
        self
    }

    /// Overrides one key.
    pub fn set(mut self, key: &str, value: &str) -> Result<Self, Error> {
        keys::find(key).and_then(|key| self.assign(key, value)).map_err(Error)?;
        Ok(self)
    }

    fn assign(&mut self, key: &Key, value: &str) -> Result<(), String> {
        key.assign(&mut self.profile, value)?;
        if let Some(place) = self.sizing.iter().position(|&name| name == key.name) {
            self.sizing[place..].rotate_left(1);
        }
        self.overridden.push(key.name);
        Ok(())
    }

    /// Refuses to drop one of three sizing keys that were given together.
    fn check_agreement(&self) -> Result<(), String> {
        let (blocks, needed) = (self.profile.flash.geometry.blocks, self.profile.blocks_needed());
        if self.sizing.iter().all(|key| self.overridden.contains(key)) && needed != blocks.into() {
            return Err(format!(
                "{CAPACITY} and {OVERPROVISION} take {needed} blocks, but {BLOCKS} is {blocks}; \
                 give only two of the three"
            ));
        }
        Ok(())
    }

    /// Derives what is left open, and checks that the drive can work.
    pub fn build(self) -> Result<Profile, Error> {
        self.build_with_notices().map(|(profile, _)| profile)
    }

    /// Like [`Self::build`], and also says where the drive differs from what was asked for.
    pub fn build_with_notices(self) -> Result<(Profile, Vec<String>), Error> {
        let (profile, notices) = self.clone().derive()?;
        match profile.check() {
            Err(Error(cause)) if room::has_no_room(&profile) => {
                Err(Error(format!("{cause}; {}", room::mends(&self, &profile))))
            }
            checked => checked.map(|()| (profile, notices)),
        }
    }

    /// Fills in the key that follows from the others. The drive may yet be unable to work.
    fn derive(self) -> Result<(Profile, Vec<String>), Error> {
        self.check_agreement().map_err(Error)?;
        let (mut profile, mut notices) = (self.profile, Vec::new());
        let [derived, ..] = self.sizing;
        if derived == CAPACITY {
            // The margin keeps rounding errors from dropping a page.
            let exposed = profile.raw_bytes() * (1.0 - profile.overprovision) + 0.5;
            profile.flash.capacity = exposed as u64;
        }
        let (asked, excess) = (profile.flash.capacity, profile.flash.capacity % PAGE as u64);
        if excess != 0 && asked > excess {
            profile.flash.capacity -= excess;
            if derived != CAPACITY {
                notices.push(format!("the capacity is rounded down to {} bytes", asked - excess));
            }
        }
        if derived == BLOCKS {
            if self.overridden.contains(&CAPACITY) && !self.overridden.contains(&PAGES) {
                notices.extend(shrink_blocks(&mut profile));
            }
            profile.flash.geometry.blocks = (profile.blocks_needed() as u32).max(1);
            if self.overridden.contains(&CAPACITY) && !self.overridden.contains(&OVERPROVISION) {
                notices.extend(room::add_blocks(&mut profile));
            }
        } else if derived == OVERPROVISION {
            profile.overprovision = 1.0 - profile.flash.capacity as f64 / profile.raw_bytes();
        }
        Ok((profile, notices))
    }
}

fn shrink_blocks(profile: &mut Profile) -> Option<String> {
    let before = profile.flash.geometry.pages;
    while profile.blocks_needed() < ENOUGH_BLOCKS
        && profile.flash.geometry.pages / 2 >= FEWEST_PAGES
    {
        profile.flash.geometry.pages /= 2;
    }
    let (pages, capacity) = (profile.flash.geometry.pages, Bytes(profile.flash.capacity));
    (pages != before).then(|| {
        format!(
            "blocks have {pages} pages, not {before}, so that {capacity} still gives each die \
             enough of them; --set {PAGES}=N overrides this"
        )
    })
}
