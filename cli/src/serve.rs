//! `flashrig serve`: the firmware process.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::thread;

use clap::{ArgGroup, value_parser};
use flashrig_attach::Runner;
use flashrig_firmware::Firmware;
use rustix::process::{PTracer, getppid, set_ptracer};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::attachments::{ivshmem, nvme, quoted, tcp, vhost_user};
use crate::drives::{self, DriveOptions};
use crate::exit::Outcome;
use crate::{control, output, stats, warnings};

#[derive(clap::Args)]
#[command(group(ArgGroup::new("attachment").required(true).multiple(true)))]
pub(crate) struct Args {
    #[command(flatten)]
    nvme: nvme::Options,

    #[command(flatten)]
    vhost_user: vhost_user::Options,

    #[command(flatten)]
    tcp: tcp::Options,

    /// Answer `flashrig ctl` at this socket
    #[arg(long, value_name = "SOCK", group = "attachment")]
    control: Option<PathBuf>,

    /// Run the drives' clock N times slower, for a guest that is slowed as much
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=500))]
    slowdown: u32,

    /// The guests run under KVM, so the firmware need not make way for QEMU after an interrupt
    #[arg(long)]
    kvm: bool,

    /// Write the drives' counters to this file as JSON at the end
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,

    /// Model time and mappings, but move no bytes
    #[arg(long, hide = true)]
    no_data: bool,

    /// Follow the clock of a guest in virtual time, through a new file at this path
    #[arg(long, value_name = "FILE", hide = true, conflicts_with_all = ["vhost_user", "tcp"])]
    lockstep: Option<PathBuf>,

    /// That guest's instructions in a nanosecond
    #[arg(long, value_name = "N", hide = true, default_value_t = 1)]
    guest_speed: u32,

    /// Serve another flashrig command, which speaks to the user and may start a debugger
    #[arg(long, hide = true)]
    child: bool,

    #[command(flatten)]
    drive: DriveOptions,
}

pub(crate) fn serve(args: &Args) -> Outcome {
    let profile = args.drive.profile()?;
    args.tcp.check()?;
    args.stats.as_deref().map(output::check_writable).transpose()?;
    let serial = if args.child { drives::SERIAL.into() } else { serial_for(args)? };
    let mut drives = args.drive.build(&profile, &serial, !args.no_data)?;
    drives.iter_mut().for_each(Firmware::keep_latencies);

    let mut runner = match &args.lockstep {
        Some(channel) => Runner::in_lockstep(drives, args.guest_speed, channel)?,
        None => Runner::with_threads(drives, args.slowdown, args.drive.threads.into())?,
    };
    if args.kvm {
        runner.expect_kvm();
    }
    let (mut signals, remote) = (Signals::new([SIGINT, SIGTERM, SIGHUP])?, runner.remote());
    thread::Builder::new().name("signals".into()).spawn(move || {
        signals.forever().next();
        remote.stop();
    })?;
    let nvme = args.nvme.offer(&mut runner)?;
    let offers = [nvme, args.vhost_user.offer(&mut runner)?, args.tcp.offer(&mut runner)?];
    if let Some(path) = &args.control {
        control::listen(&mut runner, path, args.drive.seed)?;
    }
    let has_virtio = args.vhost_user.vhost_user.is_some();
    let regions = if has_virtio { ivshmem::qemu_args(runner.drives()) } else { Vec::new() };
    for mut offer in offers.into_iter().flatten() {
        if let (true, Some(parent)) = (args.child, getppid()) {
            // Only a kernel with Yama needs this, and only such a kernel knows it.
            let _ = set_ptracer(PTracer::ProcessID(parent));
            offer.facts["more_qemu_args"] = regions.clone().into();
            output::print(&format!("{}\n", offer.facts))?;
        } else {
            log::info!("serving until Ctrl-C; {}:", offer.advice);
            output::print(&offer.paste)?;
        }
    }
    if !args.child && !regions.is_empty() {
        log::info!("for the PMR beside a virtio disk, also add:{}", quoted(&regions));
    }
    runner.run();

    let mut stats = stats::of_runner(&mut runner);
    match args.child {
        true => stats["warnings"] = args.drive.notices().into(),
        false => warnings::warn(&mut stats, &profile, &args.drive),
    }
    args.stats.as_deref().map(|path| output::save_json(&stats, path)).transpose()?;
    runner.drives().iter_mut().try_for_each(Firmware::close)?;
    // The runner has logged the cause.
    Ok(runner.drives().iter().any(|drive| drive.out_of_memory().is_some()).into())
}

/// Linux refuses a second drive with the same name, so each address gets its own, and always the
/// same one. The hash is FNV-1a.
fn serial_for(args: &Args) -> anyhow::Result<String> {
    let socket = args.nvme.vfio_user.as_ref().or(args.vhost_user.vhost_user.as_ref());
    let mut name =
        socket.map(std::path::absolute).transpose()?.unwrap_or_default().into_os_string();
    if let Some(address) = &args.tcp.tcp {
        // A host may reach the same address on two machines, and port 0 is any port.
        let process = if address.port() == 0 { std::process::id() } else { 0 };
        name.push(format!("{:?} {address} {process}", rustix::system::uname().nodename()));
    }
    let mix = |hash: u32, &byte: &u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    Ok(format!("{}-{:08x}", drives::SERIAL, name.as_bytes().iter().fold(0x811c_9dc5, mix)))
}
