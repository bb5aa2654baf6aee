//! The options that change a profile: `--femu`, `--capacity` and `--set`.

use std::path::PathBuf;

use anyhow::Context;
use flashrig_firmware::Profile;
use flashrig_firmware::profile::Builder;

use crate::femu;
use crate::values::key_and_value;

pub(crate) const HEADING: &str = "Drive options";

#[derive(clap::Args)]
pub(crate) struct Overrides {
    /// Build the drive from the options of FEMU's black-box device, such as devsz_mb=4096,nchs=8
    #[arg(long, value_name = "OPTIONS", allow_hyphen_values = true, help_heading = HEADING)]
    femu: Option<String>,

    /// The size that the host sees, such as 16GiB; the geometry follows from it
    #[arg(long, value_name = "SIZE", help_heading = HEADING)]
    capacity: Option<String>,

    /// Override one profile key; can be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value, help_heading = HEADING)]
    set: Vec<(String, String)>,
}

impl Overrides {
    /// The profile that they are meant for, if the user names none.
    pub(crate) fn base(&self) -> Option<PathBuf> {
        self.femu.as_ref().map(|_| "femu".into())
    }

    /// Returns the profile, and a notice for each way in which it differs from what was asked for.
    pub(crate) fn apply(&self, mut builder: Builder) -> anyhow::Result<(Profile, Vec<String>)> {
        let mut notices = Vec::new();
        if let Some(options) = &self.femu {
            let translation = femu::translate(options)?;
            notices.extend(translation.notices.iter().map(|notice| format!("--femu: {notice}")));
            for (key, value) in &translation.settings {
                builder = builder.set(key, value).context("--femu")?;
            }
        }
        if let Some(capacity) = &self.capacity {
            builder = builder.set("capacity", capacity)?;
        }
        for (key, value) in &self.set {
            builder = builder.set(key, value)?;
        }
        let (profile, more) = builder.build_with_notices()?;
        notices.extend(more);
        Ok((profile, notices))
    }

    /// Like [`Self::apply`], for a command that has no result to carry the notices.
    pub(crate) fn apply_and_warn(&self, builder: Builder) -> anyhow::Result<Profile> {
        let (profile, notices) = self.apply(builder)?;
        notices.iter().for_each(|notice| log::warn!("{notice}"));
        Ok(profile)
    }
}
