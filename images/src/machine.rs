//! The QEMU and kernel command lines. Every option here is valid from QEMU 7.2 on.

use crate::config::VmConfig;
use crate::host::{self, Accelerator};
use crate::image::{self, Image};
use crate::job::Job;
use crate::{own, process};
use std::ffi::OsString;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

// Our own devices sit in the last slots, and leave the rest to the caller.
const TOOLS_SLOT: &str = "0x1d";
const SYSTEM_SLOT: &str = "0x1e";

/// x86-64-v2, with random numbers so that nothing waits for entropy. The features that `max` adds,
/// such as five-level paging, are slower to emulate than to go without.
const EMULATED_CPU: &str =
    "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+aes,+pclmulqdq,+rdrand,+rdtscp,-svm";

/// Our ends of the guest's virtio ports.
pub(crate) struct Ports {
    pub(crate) control: UnixStream,
    pub(crate) stdin: UnixStream,
    pub(crate) stdout: UnixStream,
    pub(crate) stderr: UnixStream,
}

pub(crate) struct Machine<'a> {
    pub(crate) job: &'a Job<'a>,
    pub(crate) image: &'a Image,
    pub(crate) accelerator: Accelerator,
    pub(crate) initramfs: &'a Path,
    pub(crate) console: &'a Path,
}

impl Machine<'_> {
    /// Adds the whole machine to a QEMU command, and returns its QMP socket and the guest's ports.
    pub(crate) fn configure(&self, qemu: &mut Command) -> io::Result<(UnixStream, Ports)> {
        self.add_board(qemu);
        if let Some(time) = &self.job.config.virtual_time {
            time.configure(qemu)?;
        }
        self.add_storage(qemu)?;
        let sockets = add_ports(qemu)?;
        // The monitor has a thread, which QEMU wakes for each timer of a guest in virtual time.
        if self.job.config.virtual_time.is_none() {
            qemu.args(["-qmp", "chardev:qmp"]);
        }
        qemu.args(&self.job.config.qemu_args);
        Ok(sockets)
    }

    fn add_board(&self, qemu: &mut Command) {
        let config = self.job.config;
        qemu.args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"]);
        qemu.args(["-name", "flashrig,process=qemu-flashrig"]);
        qemu.args(["-machine", "q35,memory-backend=ram,sata=off,smbus=off,i8042=off,vmport=off"]);
        qemu.args(match self.accelerator {
            Accelerator::Kvm => ["-accel", "kvm", "-cpu", "host"],
            Accelerator::Tcg => ["-accel", "tcg", "-cpu", EMULATED_CPU],
        });
        let memory = format!("{}M", config.memory_mib);
        qemu.args(["-smp", &config.cpus.to_string(), "-m", &memory]);
        qemu.args(["-object", &format!("memory-backend-memfd,id=ram,size={memory},share=on")]);

        qemu.arg("-kernel")
            .arg(config.kernel.clone().unwrap_or(self.image.dir().join(image::KERNEL)));
        qemu.arg("-initrd").arg(self.initramfs);
        qemu.arg("-append").arg(kernel_args(config, self.accelerator, host::tsc_khz));
        qemu.arg("-chardev").arg(with_path("file,id=console,path=", self.console));
        qemu.args(["-serial", "chardev:console"]);
    }

    fn add_storage(&self, qemu: &mut Command) -> io::Result<()> {
        // SCSI, because the names of NVMe and virtio disks belong to the drives under test.
        let drive = "if=none,id=root,format=raw,snapshot=on,cache=unsafe,file=";
        qemu.arg("-drive").arg(with_path(drive, &self.image.dir().join(image::ROOT_DISK)));
        let scsi =
            format!("virtio-scsi-pci,id=scsi,num_queues=1,addr={SYSTEM_SLOT}.0,multifunction=on");
        qemu.args(["-device", &scsi, "-device", "scsi-hd,bus=scsi.0,drive=root"]);

        if let Some(disk) = &self.job.config.disk {
            let format = own::disk_format(disk)?;
            let drive = format!("if=none,id=own,format={format},snapshot=on,cache=unsafe,file=");
            qemu.arg("-drive").arg(with_path(&drive, &std::path::absolute(disk)?));
            qemu.args(["-device", "scsi-hd,bus=scsi.0,scsi-id=1,drive=own"]);
        }
        if let Some(dir) = &self.job.config.kernel_modules {
            add_9p(qemu, "modules", dir, "readonly=on", &format!("{SYSTEM_SLOT}.3"));
        }
        if let Some(share) = &self.job.config.share {
            add_9p(qemu, "share", share, "readonly=off", &format!("{SYSTEM_SLOT}.2"));
        }
        for (i, dir) in self.job.tools.iter().filter_map(|tool| tool.parent()).enumerate() {
            let address = format!("{TOOLS_SLOT}.{i},multifunction=on");
            add_9p(qemu, &format!("tool{i}"), dir, "readonly=on", &address);
        }
        Ok(())
    }
}

fn add_9p(qemu: &mut Command, tag: &str, dir: &Path, access: &str, address: &str) {
    let backend = format!("local,id={tag},security_model=none,multidevs=remap,{access},path=");
    qemu.arg("-fsdev").arg(with_path(&backend, dir));
    qemu.arg("-device").arg(format!("virtio-9p-pci,fsdev={tag},mount_tag={tag},addr={address}"));
}

fn add_ports(qemu: &mut Command) -> io::Result<(UnixStream, Ports)> {
    let mut inherited = Vec::new();
    let mut socket = |id: &str| {
        let (ours, theirs) = UnixStream::pair()?;
        qemu.arg("-chardev").arg(format!("socket,id={id},fd={}", theirs.as_raw_fd()));
        inherited.push(OwnedFd::from(theirs));
        io::Result::Ok(ours)
    };
    let monitor = socket("qmp")?;
    let ports = Ports {
        control: socket("port1")?,
        stdin: socket("port2")?,
        stdout: socket("port3")?,
        stderr: socket("port4")?,
    };
    process::inherit(qemu, inherited);
    qemu.arg("-device").arg(format!("virtio-serial-pci,id=ports,max_ports=5,addr={SYSTEM_SLOT}.1"));
    for n in 1..=4 {
        qemu.arg("-device").arg(format!("virtserialport,bus=ports.0,nr={n},chardev=port{n}"));
    }
    Ok((monitor, ports))
}

/// An option list that ends in a path. QEMU reads a doubled comma as a literal one.
fn with_path(options: &str, path: &Path) -> OsString {
    let parts: Vec<_> = path.as_os_str().as_bytes().split(|&byte| byte == b',').collect();
    OsString::from_vec([options.as_bytes(), &parts.join(&b",,"[..])].concat())
}

fn kernel_args(config: &VmConfig, accelerator: Accelerator, tsc_khz: fn() -> u64) -> String {
    let mut args = String::from(
        "console=ttyS0 quiet panic=-1 no_timer_check mitigations=off cryptomgr.notests \
         scsi_mod.scan=manual",
    );
    // An unslowed KVM guest keeps kvm-clock, which stands still during a pause. Any other runs on
    // the host's counter, and is told that it ticks `slowdown` times faster than it does.
    if let Some(time) = &config.virtual_time {
        args += &time.kernel_args();
    } else if accelerator == Accelerator::Tcg || config.slowdown > 1 {
        let khz = tsc_khz() * u64::from(config.slowdown);
        args += &format!(" tsc_early_khz={khz} tsc=reliable clocksource=tsc");
        if accelerator == Accelerator::Kvm {
            // It would still drive the scheduler's clock, at the true rate.
            args += " no-kvmclock";
        }
    }
    args.extend(config.kernel_args.iter().flat_map(|arg| [" ", arg]));
    args
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_in_paths_are_doubled() {
        assert_eq!(with_path("id=x,path=", Path::new("/a b,c=d,,")), "id=x,path=/a b,,c=d,,,,");
    }

    #[test]
    fn only_an_unslowed_kvm_guest_keeps_kvm_clock() {
        let args = |slowdown, accelerator| {
            kernel_args(&VmConfig { slowdown, ..VmConfig::default() }, accelerator, || 2_500_000)
        };
        assert!(!args(1, Accelerator::Kvm).contains("tsc"));
        assert!(args(1, Accelerator::Tcg).contains(" tsc_early_khz=2500000 "));
        let slowed = args(20, Accelerator::Kvm);
        assert!(
            slowed.ends_with(" tsc_early_khz=50000000 tsc=reliable clocksource=tsc no-kvmclock")
        );
    }
}
