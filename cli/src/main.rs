//! `flashrig`: the launcher, the firmware process and the load generator in one binary.

mod array;
mod attachments;
mod bench;
mod command_log;
mod control;
mod daemon;
mod doctor;
mod driver;
mod drives;
mod exit;
mod experiment;
mod fair;
mod femu;
mod firmware_process;
mod manual;
mod measure;
mod ordered;
mod output;
mod overrides;
mod pmr;
mod profile;
mod replay;
mod report;
mod riofs;
mod run;
mod serve;
mod signals;
mod state;
mod stats;
mod top;
mod tw;
mod values;
mod vendor_log;
mod warnings;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use flashrig_images::attach_terminal;

/// An NVMe SSD with a real FTL, as an ordinary process, for an unmodified QEMU and guest.
#[derive(Parser)]
#[command(name = "flashrig", version, after_help = "Start with: flashrig run -- nvme list")]
enum Command {
    /// Boot a VM with the drives, and run a command or a shell in it
    Run(run::Args),
    /// Run the firmware alone, for your own VM
    Serve(serve::Args),
    /// Inspect and change the drives of a running `run` or `serve`
    Ctl(control::client::Args),
    /// Watch the drives of a running `run` or `serve`
    Top(top::Args),
    /// In the guest: print a drive's counters
    Stats {
        /// An NVMe drive, such as /dev/nvme0
        drive: PathBuf,
    },
    /// In the guest: read and write a drive's Persistent Memory Region
    #[command(subcommand)]
    Pmr(pmr::Action),
    /// In the guest: run flashrig's own NVMe driver on a drive, in user space
    #[command(subcommand)]
    Driver(driver::Action),
    /// In the guest: make a RAID of drives that reads around garbage collection
    #[command(subcommand)]
    Array(array::Action),
    /// Make, inspect, recover and export a volume with ordered writes
    #[command(subcommand)]
    Ordered(ordered::Action),
    /// In the guest: make, mount and check RioFS, a file system on ordered writes
    #[command(subcommand)]
    Riofs(riofs::Action),
    /// In the guest: share a drive among flows by weight
    #[command(subcommand)]
    Fair(fair::Action),
    /// Put load on a drive, with no VM
    Bench(bench::Args),
    /// Replay a block trace, with no VM or on any block device
    Replay(replay::Args),
    /// Run an experiment, and write its results and a page of charts
    Experiment(experiment::Args),
    /// List the profiles, or print one as TOML
    Profile(profile::Args),
    /// Print how a profile's busy window in an array comes about
    Tw(tw::Args),
    /// Say what this host has and lacks, and how to mend it
    Doctor,
    /// Print a script that completes flashrig's options in a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages to a folder
    Man { dir: PathBuf },
    /// Open the guest's shell of a `run --gdb`, which prints the socket
    Shell { socket: PathBuf },
}

fn main() -> ExitCode {
    output::start_logging();
    // With a handler, a file that grows past its limit is an error and not the end.
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Default::default());
    exit::code(match Command::parse() {
        Command::Run(args) => run::run(&args),
        Command::Serve(args) => serve::serve(&args),
        Command::Ctl(args) => control::client::ctl(&args),
        Command::Top(args) => top::top(&args),
        Command::Stats { drive } => vendor_log::show(&drive),
        Command::Pmr(action) => pmr::pmr(&action),
        Command::Driver(action) => driver::driver(&action),
        Command::Ordered(action) => ordered::ordered(&action),
        Command::Riofs(action) => riofs::riofs(&action),
        Command::Fair(action) => fair::fair(&action),
        Command::Array(action) => array::array(&action),
        Command::Bench(args) => bench::bench(&args),
        Command::Replay(args) => replay::replay(&args),
        Command::Experiment(args) => experiment::experiment(&args),
        Command::Profile(args) => profile::show(&args),
        Command::Tw(args) => tw::tw(&args),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { dir } => manual::man(&dir),
        Command::Doctor => doctor::report(),
        Command::Shell { socket } => attach_terminal(&socket).map(|()| 0).map_err(Into::into),
    })
}
