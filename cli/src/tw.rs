//! `flashrig tw`: how a profile's busy window comes about, in the terms of the IODA paper.

use std::path::PathBuf;

use clap::value_parser;
use flashrig_firmware::profile::{Builder, parse_size};
use flashrig_flash::WindowFormula;
use serde_json::json;

use crate::exit::{Outcome, wrong_input};
use crate::overrides::Overrides;
use crate::report::figure;
use crate::{output, stats};

const MIB: f64 = (1 << 20) as f64;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A built-in profile or a TOML file [default: default]
    #[arg(long, value_name = "NAME|FILE")]
    profile: Option<PathBuf>,

    /// The drives in the array
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u8).range(2..))]
    width: u8,

    /// Those of them that hold parity, and so may collect at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..))]
    parity: u8,

    /// The share of the spare space that writes may take between two windows; 0.05 gives the
    /// paper's table [default: what lies between the GC watermarks]
    #[arg(long, value_name = "SHARE", value_parser = share)]
    share: Option<f64>,

    /// The share of a victim's pages that are valid [default: that of uniform random writes]
    #[arg(long, value_name = "SHARE", value_parser = share)]
    valid: Option<f64>,

    /// The most that is written in a second, such as 536MiB [default: what the channels carry]
    #[arg(long, value_name = "SIZE", value_parser = rate)]
    burst: Option<f64>,

    /// The drive writes per day of a normal load
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    dwpd: u32,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    overrides: Overrides,
}

fn share(text: &str) -> Result<f64, &'static str> {
    let share = match text.strip_suffix('%') {
        Some(percent) => percent.parse().map(|percent: f64| percent / 100.0),
        None => text.parse(),
    };
    share.ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("give 0 to 1, such as 0.05 or 5%")
}

fn rate(text: &str) -> Result<f64, String> {
    match parse_size(text.trim_end_matches("/s"))? {
        0 => Err("give more than zero".into()),
        bytes => Ok(bytes as f64),
    }
}

pub(crate) fn tw(args: &Args) -> Outcome {
    if args.parity >= args.width {
        return Err(wrong_input("--parity must be less than --width"));
    }
    let source = args.profile.clone().or(args.overrides.base()).unwrap_or("default".into());
    let mut formula =
        WindowFormula::of(args.overrides.apply_and_warn(Builder::load(source)?)?.flash())?;
    formula.share = args.share.unwrap_or(formula.share);
    formula.valid = args.valid.unwrap_or(formula.valid);
    formula.burst = args.burst.unwrap_or(formula.burst);
    let (turns, normal) =
        (args.width.div_ceil(args.parity).into(), formula.normal(args.dwpd.into()));
    let taken = |rate| stats::micros(formula.window(turns, rate)) / 1e3;

    #[rustfmt::skip]
    let rows = [
        ("S_blk", "MiB", formula.block / MIB, "a block"),
        ("S_t", "GiB", formula.raw / MIB / 1024.0, "all flash"),
        ("S_p", "GiB", formula.spare / MIB / 1024.0, "the over-provisioned part"),
        ("share", "", formula.share, "of that, what writes may take"),
        ("R_v", "", formula.valid, "the valid share of a victim"),
        ("T_gc", "ms", formula.collection() * 1e3, "to collect a block"),
        ("S_r", "MiB", formula.reclaimed() / MIB, "freed by one on each channel"),
        ("B_gc", "MiB/s", formula.cleaning() / MIB, "S_r / T_gc"),
        ("B_norm", "MiB/s", normal / MIB, "the DWPD, written in 8 hours"),
        ("B_burst", "MiB/s", formula.burst / MIB, "the fastest writes"),
        ("N", "", turns.into(), "windows in a cycle"),
        ("TW_norm", "ms", formula.bound(turns, normal) * 1e3, "share x S_p / (N x B_norm - B_gc)"),
        ("TW_burst", "ms", formula.bound(turns, formula.burst) * 1e3, "share x S_p / (N x B_burst - B_gc)"),
        ("window_norm", "ms", taken(normal), "what a drive takes with gc.dwpd"),
        ("window_burst", "ms", taken(formula.burst), "what it takes without"),
    ];
    let (mut json, mut text) = (json!({"version": stats::VERSION}), String::new());
    for (symbol, unit, value, meaning) in rows {
        let key = format!("{symbol}_{}", unit.replace('/', "_per_")).to_lowercase();
        json[key.trim_end_matches('_')] = value.into();
        text += &format!("{symbol:<13}{:>9} {unit:<7}{meaning}\n", figure(value));
    }
    output::print(&if args.json { format!("{json:#}\n") } else { text }).map(|()| 0)
}
