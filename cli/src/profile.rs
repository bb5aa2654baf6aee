//! `flashrig profile`.

use std::path::PathBuf;

use flashrig_firmware::profile::{Builder, built_in};
use flashrig_flash::Bytes;

use crate::exit::Outcome;
use crate::output;
use crate::overrides::Overrides;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A built-in profile or a TOML file, to print with every key
    #[arg(value_name = "NAME|FILE")]
    name: Option<PathBuf>,

    #[command(flatten)]
    overrides: Overrides,
}

pub(crate) fn show(args: &Args) -> Outcome {
    let mut text = String::new();
    if let Some(name) = args.name.clone().or(args.overrides.base()) {
        text = args.overrides.apply_and_warn(Builder::load(name)?)?.to_toml();
    } else {
        for (name, description) in built_in() {
            let capacity =
                Bytes(args.overrides.apply_and_warn(Builder::load(name)?)?.flash().capacity);
            text += &format!("{name:<15}{:>9}  {description}\n", capacity.to_string());
        }
    }
    output::print(&text).map(|()| 0)
}
