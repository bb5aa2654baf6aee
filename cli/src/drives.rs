//! The options that describe the drives, which every command that has drives shares.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use clap::{ValueEnum, value_parser};
use flashrig_firmware::profile::Builder;
use flashrig_firmware::{Firmware, Profile};
use flashrig_flash::{Bytes, Precondition};

use crate::attachments::numbered;
use crate::exit::wrong_input;
use crate::overrides::{HEADING, Overrides};
use crate::state::{self, StateDir};
use crate::{command_log, output};

/// The serial numbers of the drives of `run` and `bench` start with this.
pub(crate) const SERIAL: &str = "flashrig";

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Start {
    /// Empty
    None,
    /// Written once
    Fill,
    /// In the steady state of garbage collection
    Steady,
}

#[derive(clap::Args)]
pub(crate) struct DriveOptions {
    /// A built-in profile or a TOML file [default: that of --state, or else default]
    #[arg(long, value_name = "NAME|FILE", help_heading = HEADING)]
    profile: Option<PathBuf>,

    #[command(flatten)]
    overrides: Overrides,

    /// How many drives
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = HEADING)]
    #[arg(value_parser = value_parser!(u8).range(1..=16))]
    pub(crate) drives: u8,

    /// Share the drives out among so many firmware threads, each of which wants a core
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = HEADING)]
    #[arg(value_parser = value_parser!(u8).range(1..=16))]
    pub(crate) threads: u8,

    /// The state that the drives start in
    #[arg(long, value_name = "STATE", default_value = "none", help_heading = HEADING)]
    pub(crate) precondition: Start,

    /// Keep data, FTL, wear and PMR in this folder across runs
    #[arg(long, value_name = "DIR", help_heading = HEADING)]
    pub(crate) state: Option<PathBuf>,

    /// Write a line of CSV for each I/O command; further drives get FILE.1, FILE.2 and so on
    #[arg(long, value_name = "FILE", help_heading = HEADING)]
    pub(crate) command_log: Option<PathBuf>,

    /// The seed for everything random
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = HEADING)]
    pub(crate) seed: u64,

    /// The ways in which the drives differ from what these options ask for, as far as found.
    #[arg(skip)]
    notices: Mutex<Vec<String>>,
}

impl DriveOptions {
    /// Checks all the options, without building anything.
    pub(crate) fn profile(&self) -> anyhow::Result<Profile> {
        if self.threads > self.drives {
            return Err(wrong_input(
                "a drive has one thread; give no more --threads than --drives",
            ));
        }
        let stored = self.state.as_deref().map(state::stored_profile).transpose()?.flatten();
        let source =
            self.profile.clone().or(self.overrides.base()).or(stored).unwrap_or("default".into());
        let (profile, notices) = self.overrides.apply(Builder::load(source)?)?;
        notices.into_iter().for_each(|notice| self.notice(notice));
        self.command_log.as_deref().map(output::check_writable).transpose()?;
        self.start().check(profile.flash())?;
        Ok(profile)
    }

    pub(crate) fn build(
        &self,
        profile: &Profile,
        serial: &str,
        keep_data: bool,
    ) -> anyhow::Result<Vec<Firmware>> {
        if self.state.is_some() && !keep_data {
            return Err(wrong_input("--state keeps data, so it cannot go with --no-data"));
        }
        let dir = self.state.as_deref().map(StateDir::lock).transpose()?;
        // Every folder is checked before any is changed.
        let open = |number| dir.as_ref().map_or(Ok(None), |dir| dir.open(number, profile));
        let folders = (0..self.drives).map(open).collect::<Result<Vec<_>, _>>()?;
        if folders.iter().any(Option::is_some) && self.start() != Precondition::None {
            self.notice(
                "--precondition applies to new drives only, not to those that --state holds",
            );
        }
        self.notice_unused_keys(profile, keep_data);
        flashrig_flash::watch_host_memory();
        let build = |(number, folder): (u8, _)| {
            let serial = format!("{serial}-{number}");
            let age = |drive: &mut Firmware| {
                let progress = output::progress(format!("preconditioning drive {number}"));
                // Drives that aged alike would collect in step.
                Ok(drive.precondition(
                    self.start(),
                    self.seed.wrapping_add(number.into()),
                    progress,
                )?)
            };
            match (folder, &dir) {
                (Some(folder), _) => Ok(Firmware::in_folder(profile, &serial, folder)?),
                (None, Some(dir)) => dir.create(number, profile, &serial, age),
                (None, None) => {
                    let mut drive = Firmware::new(profile, &serial, keep_data)?;
                    age(&mut drive).map(|()| drive)
                }
            }
        };
        let mut drives = (0..).zip(folders).map(build).collect::<anyhow::Result<Vec<_>>>()?;
        let (asked, mut sizes) = (profile.block_size(), drives.iter().map(Firmware::block_size));
        if let Some(size) = sizes.find(|&size| size != asked) {
            self.notice(format!(
                "--state holds a drive that is formatted with blocks of {size} bytes, so \
                 namespace.block_size={asked} does not apply"
            ));
        }
        let logs = self.command_log.iter().flat_map(|first| numbered(first, self.drives.into()));
        drives
            .iter_mut()
            .zip(logs)
            .try_for_each(|(drive, path)| command_log::start(drive, &path))?;
        Ok(drives)
    }

    /// Tells the user now, and keeps the notice for the result.
    pub(crate) fn notice(&self, notice: impl Into<String>) {
        let notice = notice.into();
        log::warn!("{notice}");
        self.notices.lock().unwrap_or_else(PoisonError::into_inner).push(notice);
    }

    pub(crate) fn notices(&self) -> Vec<String> {
        self.notices.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn notice_unused_keys(&self, profile: &Profile, keep_data: bool) {
        let (flash, cache) = (profile.flash(), &profile.flash().cache);
        if flash.memory_reserve > 0 && (self.state.is_some() || !keep_data) {
            self.notice("memory.reserve has no effect with --state or --no-data");
        }
        if cache.size == 0 && cache.protected {
            self.notice("cache.protected has no effect, as cache.size is 0");
        }
        let unit = u64::from(flash.geometry.planes) * u64::from(flash.geometry.page_size);
        if (1..unit).contains(&cache.size) {
            let (unit, size) = (Bytes(unit), Bytes(cache.size));
            self.notice(format!(
                "the cache holds {unit}, not {size}, as a die programs that much at once"
            ));
        }
    }

    fn start(&self) -> Precondition {
        match self.precondition {
            Start::None => Precondition::None,
            Start::Fill => Precondition::Fill,
            Start::Steady => Precondition::Steady,
        }
    }
}
