//! The options that change a profile: `--femu`, `--capacity` and `--set`.

use std::path::PathBuf;

use flashrig_firmware::Profile;
use flashrig_firmware::profile::{Builder, parse_size};

use crate::femu;
use crate::values::key_and_value;

pub(crate) const HEADING: &str = "Drive options";

#[derive(clap::Args)]
pub(crate) struct Overrides {
    /// Build the drive from the options of FEMU's device, such as femu_mode=1,devsz_mb=4096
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
            // A size that cannot be read is refused below.
            let capacity = self.capacity.as_deref().and_then(|size| parse_size(size).ok());
            let more;
            (builder, more) = femu::translate(options, builder, capacity)?;
            notices.extend(more.iter().map(|notice| format!("--femu: {notice}")));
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
