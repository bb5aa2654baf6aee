//! A guest in virtual time: QEMU counts instructions, and a shim in its process keeps devices in
//! step with that clock. qemu-patches/README.md describes the shim.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use rustix::fs::{MemfdFlags, memfd_create};

use crate::process;

const SHIM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/lockstep.so"));

/// Runs a guest by its own clock, which counts its instructions and skips its idle time.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct VirtualTime {
    /// The instructions in a nanosecond, of all CPUs together: 1 to [`Self::FASTEST`].
    pub speed: u32,
    /// The file through which the devices' process follows that clock.
    pub channel: PathBuf,
}

impl VirtualTime {
    /// The highest speed. QEMU's own timers, such as the PIT, run as many times too fast.
    pub const FASTEST: u32 = 64;

    /// For a QEMU from [`Qemu::for_virtual_time`](crate::Qemu::for_virtual_time).
    pub fn new(speed: u32, channel: PathBuf) -> Self {
        Self { speed, channel }
    }

    /// The ID that a `vfio-user-pci` device needs to keep step, by its number on the channel.
    pub fn device_id(number: usize) -> String {
        format!("lockstep{number}")
    }

    pub(crate) fn configure(&self, qemu: &mut Command) -> io::Result<()> {
        qemu.args(["-icount", "shift=0,sleep=off"]);
        // QEMU's HPET ticks on after Linux has stopped using it, which costs an idle guest a core.
        qemu.args(["-machine", "hpet=off"]);
        qemu.env("FLASHRIG_LOCKSTEP", &self.channel);
        qemu.env("FLASHRIG_GUEST_SPEED", self.speed.to_string());
        preload_shim(qemu)
    }

    /// The time stamp counter counts instructions. Only a halted CPU lets QEMU skip time.
    pub(crate) fn kernel_args(&self) -> String {
        format!(" tsc_early_khz={} tsc=reliable clocksource=tsc idle=halt", self.speed * 1_000_000)
    }
}

/// The shim is in memory, as the folders for temporary files may forbid programs.
fn preload_shim(qemu: &mut Command) -> io::Result<()> {
    let mut file = File::from(memfd_create("flashrig-lockstep", MemfdFlags::CLOEXEC)?);
    file.write_all(SHIM)?;
    qemu.env("LD_PRELOAD", format!("/proc/self/fd/{}", file.as_raw_fd()));
    process::inherit(qemu, vec![file.into()]);
    Ok(())
}

/// Whether the shim can work in this QEMU. On failure, completes the sentence "this QEMU ...".
pub(crate) fn probe(mut qemu: Command) -> Result<(), String> {
    qemu.arg("--version").env_remove("FLASHRIG_LOCKSTEP").stdin(Stdio::null());
    let output = preload_shim(&mut qemu).and_then(|()| qemu.output());
    let output = output.map_err(|error| format!("does not run: {error}"))?;
    // A script that starts QEMU loads the shim too, and answers first.
    let stdout = String::from_utf8_lossy(&output.stdout);
    match stdout.lines().filter_map(|line| line.strip_prefix("lockstep: ")).next_back() {
        Some("ready") => Ok(()),
        Some(lack) => Err(format!(
            "cannot run in virtual time: it {lack}, which a QEMU exports if it is built with modules"
        )),
        None => Err("cannot run in virtual time: it loads no shared library".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_that_lacks_qemus_functions_is_refused_by_the_first_of_them() {
        let reason = probe(Command::new("true")).unwrap_err();
        assert!(reason.contains("lacks qemu_add_machine_init_done_notifier"), "{reason}");
    }
}
