//! Runs a command, or a shell, in a guest with QEMU's own NVMe drives and no firmware process.
//!
//! ```text
//! cargo run -p flashrig-images --example guest -- --drives 2 -- nvme list
//! ```

use clap::Parser;
use flashrig_images::{QemuNeeds, Result, RunDir, Vm, VmConfig, prepare};
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

#[derive(Parser)]
struct Args {
    #[arg(long, default_value_t = 1)]
    drives: u32,
    #[arg(long, default_value_t = 1)]
    cpus: u32,
    #[arg(long, default_value_t = 1)]
    slowdown: u32,
    #[arg(long)]
    share: Option<PathBuf>,
    #[arg(long)]
    tool: Vec<PathBuf>,
    #[arg(long)]
    package: Vec<String>,
    #[arg(long)]
    kernel_arg: Vec<String>,
    #[arg(last = true)]
    command: Vec<OsString>,
}

fn run(args: Args) -> Result<u8> {
    let mut config = VmConfig::default();
    config.cpus = args.cpus;
    config.slowdown = args.slowdown;
    config.share = args.share;
    config.tools = args.tool;
    config.kernel_args = args.kernel_arg;
    config.command = args.command;
    config.modules = vec!["nvme".into()];
    for i in 0..args.drives {
        let backend = format!("null-co,node-name=drive{i},size=1073741824,read-zeroes=on");
        let device = format!("nvme,drive=drive{i},serial=drive{i}");
        config.qemu_args.extend(["-blockdev", &backend, "-device", &device].map(Into::into));
        config.wait_for.push(format!("/dev/nvme{i}n1"));
    }
    config.validate()?;

    let (qemu, image) = prepare(QemuNeeds::Basic, &args.package)?;
    let dir = RunDir::new()?;
    let mut vm = Vm::start(&qemu, &image, &dir, &config)?;
    loop {
        if let Some(status) = vm.wait_timeout(Duration::from_secs(1))? {
            return Ok(status);
        }
    }
}

fn main() -> ExitCode {
    ExitCode::from(run(Args::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error}");
        if error.is_wrong_input() { 2 } else { 1 }
    }))
}
