//! `flashrig run`: a firmware process and a VM, for the length of one command.

pub(crate) mod gdb;
mod placement;
mod story;
mod watch;

use std::ffi::OsString;
use std::path::PathBuf;
use std::thread::available_parallelism;
use std::time::Duration;

use clap::{ValueEnum, value_parser};
use flashrig_firmware::profile::parse_size;
use flashrig_flash::Nanos;
use flashrig_images::{Accelerator, RunDir, VirtualTime, Vm, VmConfig};

use self::gdb::Gdb;
use self::watch::Watch;
use crate::attachments::{Attach, strings};
use crate::drives::DriveOptions;
use crate::exit::{Outcome, wrong_input};
use crate::firmware_process::{FirmwareProcess, joined};
use crate::values::seconds_unless_told;
use crate::{output, warnings};

/// About what a server's core does in kernel code.
const GUEST_SPEED: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Clock {
    /// The host's own, so latencies in the guest include what the host adds
    Real,
    /// Counts the guest's instructions, so the guest measures the drive's model on any host
    Virtual,
}

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How the drives reach the guest
    #[arg(long, value_name = "HOW", default_value = "nvme")]
    attach: Attach,

    /// Which clock guest and drives run on
    #[arg(long, default_value = "real")]
    clock: Clock,

    /// In virtual time, the instructions that the guest runs in a nanosecond [default: 4]
    #[arg(long, value_name = "N")]
    guest_speed: Option<u32>,

    /// Slow guest and drives N times together, so that emulation cost drops out of latencies
    #[arg(long, value_name = "N", default_value_t = 1)]
    slowdown: u32,

    /// Load the module that marks the NVMe driver's commands URGENT, BARRIER or PL
    #[arg(long)]
    hints: bool,

    /// Give the guest an IOMMU, VFIO and ublk, for a user-space driver
    #[arg(long)]
    iommu: bool,

    /// Give the guest's driver so many queues that it polls, for fio's --hipri
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..))]
    poll_queues: Option<u8>,

    /// Boot this x86-64 kernel, a bzImage or a vmlinux, and not Debian's
    #[arg(long, value_name = "FILE", conflicts_with = "hints")]
    kernel: Option<PathBuf>,

    /// That kernel's lib/modules/RELEASE, unless it has all drivers built in
    #[arg(long, value_name = "DIR", requires = "kernel")]
    modules: Option<PathBuf>,

    /// Run the command in the root file system of this raw or qcow2 image, which is not changed
    #[arg(long, value_name = "FILE")]
    disk: Option<PathBuf>,

    /// The guest's CPUs
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    cpus: u32,

    /// The guest's memory
    #[arg(long, value_name = "SIZE", default_value = "2GiB", value_parser = parse_size)]
    memory: u64,

    /// A directory that appears writable at /share
    #[arg(long, value_name = "DIR")]
    share: Option<PathBuf>,

    /// Add a Debian package to the guest; can be repeated
    #[arg(long, value_name = "NAME")]
    package: Vec<String>,

    /// Pass one more argument to QEMU; can be repeated
    #[arg(long, value_name = "ARG", allow_hyphen_values = true)]
    qemu_arg: Vec<OsString>,

    /// Pass one more argument to the guest's kernel; can be repeated
    #[arg(long, value_name = "ARG")]
    kernel_arg: Vec<String>,

    /// Write the drives' counters to this file as JSON at the end
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,

    /// Do not end with a summary of what the drives did
    #[arg(long)]
    quiet: bool,

    /// Answer `flashrig ctl` at this socket
    #[arg(long, value_name = "SOCK")]
    control: Option<PathBuf>,

    /// Open gdb on the firmware process; the guest boots on `continue`
    #[arg(long)]
    gdb: bool,

    /// Give up after this much of the host's time, such as 90s or 10m, from the start of the VM
    #[arg(long, value_name = "TIME", value_parser = seconds_unless_told)]
    timeout: Option<Nanos>,

    /// The command to run as root; without one, a shell opens
    #[arg(last = true, value_name = "CMD")]
    command: Vec<OsString>,

    #[command(flatten)]
    drive: DriveOptions,
}

impl Args {
    fn check_attachment(&self) -> anyhow::Result<()> {
        if self.hints && self.attach == Attach::VhostUser {
            return Err(wrong_input(
                "--hints loads a module for the NVMe drivers, and vhost-user carries I/O priority \
                 hints without one; leave it out, or give --attach nvme or tcp",
            ));
        }
        if self.poll_queues.is_some() && self.attach == Attach::Tcp {
            return Err(wrong_input("--poll-queues is for --attach nvme or vhost-user"));
        }
        if self.iommu && self.attach != Attach::Nvme {
            return Err(wrong_input("--iommu is for a PCIe controller; give --attach nvme"));
        }
        Ok(())
    }

    fn check_clock(&self) -> anyhow::Result<()> {
        let attachment = self.attach.to_possible_value().expect("none is hidden");
        match self.clock {
            Clock::Real if self.guest_speed.is_some() => {
                Err(wrong_input("--guest-speed is for virtual time; add --clock virtual"))
            }
            Clock::Virtual if self.attach != Attach::Nvme => Err(wrong_input(format!(
                "--attach {} cannot keep step with virtual time, as its requests reach the drive \
                 in the host's time; give --attach nvme, or --clock real",
                attachment.get_name()
            ))),
            Clock::Virtual if self.drive.threads > 1 => {
                self.drive.notice("--threads has no effect in virtual time");
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn vm_config(&self, dir: &RunDir) -> VmConfig {
        let mut config = VmConfig::default();
        config.virtual_time = (self.clock == Clock::Virtual).then(|| {
            VirtualTime::new(self.guest_speed.unwrap_or(GUEST_SPEED), dir.join("lockstep"))
        });
        (config.cpus, config.memory_mib) = (self.cpus, self.memory >> 20);
        (config.slowdown, config.share) = (self.slowdown, self.share.clone());
        (config.command, config.qemu_args) = (self.command.clone(), self.qemu_arg.clone());
        (config.kernel, config.kernel_modules) = (self.kernel.clone(), self.modules.clone());
        config.disk = self.disk.clone();
        let driver = if self.attach == Attach::Nvme { "nvme" } else { "virtio_blk" };
        config.kernel_args.extend(self.poll_queues.map(|n| format!("{driver}.poll_queues={n}")));
        // nvme-cli maps the registers, which Linux otherwise refuses while its driver is bound.
        config.kernel_args.push("iomem=relaxed".into());
        if self.iommu {
            add_iommu(&mut config);
        }
        if self.gdb {
            gdb::make_room(&mut config);
        }
        // Waking an idle core can take a busy host a millisecond, which would show in latencies.
        let has_cores = available_parallelism().is_ok_and(|n| n.get() > self.cpus as usize);
        if self.slowdown > 1 && has_cores && !self.kernel_arg.iter().any(|a| a.starts_with("idle="))
        {
            config.kernel_args.push("idle=poll".into());
        }
        config.kernel_args.extend(self.kernel_arg.iter().cloned());
        config
    }
}

fn add_iommu(config: &mut VmConfig) {
    let iommu = "intel-iommu,caching-mode=on,intremap=on";
    // QEMU puts behind it only the devices that come after it.
    let first = ["-machine", "kernel-irqchip=split", "-device", iommu];
    config.qemu_args.splice(..0, first.map(Into::into));
    config.kernel_args.push("intel_iommu=on".into());
    config.modules.extend(["vfio-pci", "vfio_iommu_type1", "ublk_drv"].map(Into::into));
}

pub(crate) fn run(args: &Args) -> Outcome {
    args.check_attachment()?;
    args.check_clock()?;
    let profile = args.drive.profile()?;
    let dir = RunDir::new()?;
    let mut config = args.vm_config(&dir);
    config.validate()?;
    args.stats.as_deref().map(output::check_writable).transpose()?;
    if args.gdb {
        gdb::require()?;
    }
    let attachment = args.attach.attachment();
    flashrig_images::preflight(attachment.qemu_needs(), &args.package)?;
    let (mut qemu, image) = flashrig_images::prepare(attachment.qemu_needs(), &args.package)?;
    if args.hints {
        config.files.push(image.hints_module()?);
        config.setup.push("insmod /run/flashrig/flashrig_hints.ko".into());
    }
    let accelerator = (args.clock == Clock::Real).then(Accelerator::detect).transpose()?;
    if args.clock == Clock::Virtual {
        qemu = qemu.for_virtual_time()?;
    } else if accelerator == Some(Accelerator::Tcg) {
        warn_of_emulation(args.slowdown);
    }

    let watch = Watch::new(args.timeout.map(|time| Duration::from_nanos(time.0)))?;
    let mut serve_args = attachment.serve_args(&dir);
    serve_args.push(format!("--slowdown={}", args.slowdown).into());
    if let Some(VirtualTime { speed, channel, .. }) = &config.virtual_time {
        serve_args
            .extend([joined("--lockstep=", channel), format!("--guest-speed={speed}").into()]);
    }
    serve_args.extend((accelerator == Some(Accelerator::Kvm)).then(|| "--kvm".into()));
    serve_args.extend(args.control.iter().map(|socket| joined("--control=", socket)));
    let mut firmware =
        FirmwareProcess::start(&dir, &args.drive, &profile, &serve_args, || watch.check_signals())?;
    attachment.connect(&firmware.facts, &mut config)?;
    if args.hints {
        // Linux gives a drive with one queue an elevator, which sorts a BARRIER into its batch.
        config.setup.extend(config.wait_for.iter().map(|drive| format!("wait_for {drive}")));
        config
            .setup
            .push("for file in /sys/block/nvme*/queue/scheduler; do echo none >$file; done".into());
    }
    config.qemu_args.extend(strings(&firmware.facts["more_qemu_args"]).map(Into::into));
    // The guest knows a tool by its file's name, whatever the user has called this binary.
    config.tools.push(dir.join("flashrig"));
    std::os::unix::fs::symlink(std::env::current_exe()?, dir.join("flashrig"))?;

    let mut gdb = args.gdb.then(|| Gdb::attach(&dir, &firmware, &watch)).transpose()?;
    let status = Vm::start(&qemu, &image, &dir, &config).map_err(Into::into).and_then(|vm| {
        let is_placed = args.drive.threads == 1 && accelerator == Some(Accelerator::Tcg);
        watch.guest(vm, is_placed.then_some(args.cpus), &mut firmware, gdb.as_mut())
    });

    // The counters are worth having even if the guest failed or was cut short.
    let mut ended = firmware.finish(|| watch.check_signals());
    if let Ok(ended) = &mut ended {
        if !args.quiet {
            story::tell(&ended.stats);
        }
        warnings::warn(&mut ended.stats, &profile, &args.drive);
        args.stats.as_deref().map(|path| output::save_json(&ended.stats, path)).transpose()?;
    }
    if let Some(gdb) = gdb {
        gdb.wait(&watch)?;
    }
    let (status, ended) = (status?, ended?);
    Ok(if status == 0 && ended.has_failed { 1 } else { status })
}

fn warn_of_emulation(slowdown: u32) {
    flashrig_images::why_no_kvm().into_iter().for_each(|why| log::info!("{why}"));
    match slowdown {
        1 => log::info!(
            "no KVM here, so latencies in the guest include emulation cost, 100 us or more for \
             each I/O; --clock virtual takes that out, and --slowdown 20 makes it 20 times smaller"
        ),
        _ => log::info!(
            "no KVM here, so latencies in the guest include emulation cost, which --slowdown \
             divides by {slowdown}"
        ),
    }
}
