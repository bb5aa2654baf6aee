//! `flashrig experiment`. To add one, add a file and a line to `EXPERIMENTS`.

mod fidelity;
mod gc_cliff;
mod guest;
mod interrupt_pointer;
mod interrupts;
mod ioda;
mod mqfq;
mod rio;
mod riofs;

use std::fs;
use std::path::PathBuf;

use clap::builder::{PossibleValue, PossibleValuesParser};
use flashrig_drive::Shape;
use flashrig_firmware::profile::Builder;
use flashrig_firmware::{Firmware, Profile};
use flashrig_flash::Precondition;
use flashrig_workload::Load;
use serde_json::{Value, json};

use crate::exit::{Outcome, wrong_input};
use crate::measure::{self, Measured};
use crate::report::Page;
use crate::{drives, output, replay, stats};

struct Experiment {
    name: &'static str,
    about: &'static str,
    run: fn(&Setup) -> anyhow::Result<Findings>,
}

const EXPERIMENTS: &[Experiment] = &[
    Experiment {
        name: "gc-cliff",
        about: "Throughput from fresh to steady state, and write amplification beside theory",
        run: gc_cliff::run,
    },
    Experiment {
        name: "fidelity",
        about: "The profiles of real drives beside their published figures",
        run: fidelity::run,
    },
    Experiment {
        name: "interrupts",
        about: "Calibrated interrupts beside the other policies, with fio and RocksDB in a guest",
        run: interrupts::run,
    },
    Experiment {
        name: "interrupt-pointer",
        about: "Polling, interrupts and the interrupt pointer, with the user-space driver in a guest",
        run: interrupt_pointer::run,
    },
    Experiment {
        name: "ioda",
        about: "An array of four drives under each way to deal with GC, in virtual time and in a guest",
        run: |setup| ioda::run(setup, None),
    },
    Experiment {
        name: "rio",
        about: "Ordered writes beside orderless, synchronous and HORAE's, and their recovery",
        run: rio::run,
    },
    Experiment {
        name: "riofs",
        about: "fsync, a mail server and RocksDB on RioFS and on ext4, in a guest",
        run: riofs::run,
    },
    Experiment {
        name: "mqfq",
        about: "Fair queueing in the host and in the firmware, in virtual time and with fio in a guest",
        run: mqfq::run,
    },
    Experiment {
        name: "mqfq-no-vm",
        about: "The same without the guest, in seconds",
        run: mqfq::run_without_guest,
    },
];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Which experiment
    #[arg(value_parser = PossibleValuesParser::new(
        EXPERIMENTS.iter().map(|experiment| PossibleValue::new(experiment.name).help(experiment.about))
    ))]
    name: String,

    /// The folder for results.json and report.html; it is made if need be
    #[arg(long, value_name = "DIR")]
    out: PathBuf,

    #[command(flatten)]
    setup: Setup,

    /// For ioda: play this block trace, and not generated loads
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,

    #[command(flatten)]
    units: replay::Units,
}

/// What every experiment is told.
#[derive(clap::Args)]
struct Setup {
    /// Smaller drives and fewer runs
    #[arg(long)]
    quick: bool,

    /// The seed for everything random
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

/// What an experiment gives. Versions, the seed and the command line are added to both files.
struct Findings {
    /// An object.
    results: Value,
    page: Page,
    /// The main figures, for stdout.
    summary: String,
}

/// A built-in profile with some keys changed.
fn profile(name: &str, settings: &[(&str, &str)]) -> anyhow::Result<Profile> {
    let mut settings = settings.iter();
    let builder = settings.try_fold(Builder::load(name)?, |so_far, (k, v)| so_far.set(k, v))?;
    Ok(builder.build()?)
}

/// The middle sample, or the upper of the two in the middle. NaN without any.
fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples = Vec::from_iter(samples);
    samples.sort_by(f64::total_cmp);
    samples.get(samples.len() / 2).copied().unwrap_or(f64::NAN)
}

impl Setup {
    /// Runs a load with this seed on a new drive, in virtual time, with a timeline and no data.
    fn simulate(
        &self,
        profile: &Profile,
        start: Precondition,
        shape: Shape,
        mut load: Load,
    ) -> anyhow::Result<Measured> {
        let mut drive = Firmware::new(profile, drives::SERIAL, false)?;
        drive.precondition(start, self.seed, |_, _| {})?;
        load.seed = self.seed;
        let measured = measure::in_virtual_time(vec![drive], shape, &mut load, true)?;
        match measured.report.first_error {
            Some(status) => anyhow::bail!("the drive failed a command with {status:?}"),
            None => Ok(measured),
        }
    }
}

pub(crate) fn experiment(Args { name, out, setup, trace, units }: &Args) -> Outcome {
    let experiment = EXPERIMENTS.iter().find(|experiment| experiment.name == name);
    if trace.is_some() && name != "ioda" {
        return Err(wrong_input("only the experiment ioda takes a --trace"));
    }
    fs::create_dir_all(out).map_err(|cause| {
        wrong_input(format!(
            "cannot make the folder {}: {cause}; give another --out",
            out.display()
        ))
    })?;
    let [results_file, page_file] = ["results.json", "report.html"].map(|file| out.join(file));
    output::check_writable(&results_file).and_then(|()| output::check_writable(&page_file))?;

    let Findings { results, mut page, summary } = match trace {
        Some(path) => ioda::run(setup, Some(units.open(path)?))?,
        None => (experiment.expect("clap checked it").run)(setup)?,
    };
    let mut json = json!({
        "version": stats::VERSION,
        "experiment": name,
        "flashrig": env!("CARGO_PKG_VERSION"),
        "seed": setup.seed,
        "quick": setup.quick,
    });
    for (key, value) in results.as_object().expect("results are an object") {
        json[key] = value.clone();
    }
    output::save_json(&json, &results_file)?;
    page.provenance(setup.seed).save(&page_file)?;
    output::print(&summary)?;
    log::info!("wrote {} and {}", results_file.display(), page_file.display());
    Ok(0)
}
