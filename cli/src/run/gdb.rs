//! gdb on the firmware process, on the user's terminal.

use std::io;
use std::path::Path;
use std::process::{Child, Command};
use std::thread::sleep;
use std::{fs, str};

use anyhow::{Context, bail};
use flashrig_images::{RunDir, VmConfig, die_with_parent};

use super::watch::Watch;
use crate::firmware_process::{FirmwareProcess, TICK};

const SCRIPT: &str = include_str!("flashrig.gdb");

/// The first line of `gdb --version`, if there is a gdb.
pub(crate) fn version() -> Option<String> {
    let output = Command::new("gdb").arg("--version").output().ok()?;
    Some(str::from_utf8(&output.stdout).ok()?.lines().next()?.into())
}

pub(super) fn require() -> anyhow::Result<()> {
    version().map(drop).context("gdb is missing; install it with `sudo apt install gdb`")
}

/// Leaves the terminal to gdb, and makes the guest patient.
pub(super) fn make_room(config: &mut VmConfig) {
    config.stdin = false;
    config.shell_on_socket = config.command.is_empty();
    // QEMU cannot pause a guest that is waiting for a register, so a stop can still show there.
    let patience = [
        "nvme_core.io_timeout=4000000",
        "nvme_core.admin_timeout=4000000",
        "nowatchdog",
        "rcupdate.rcu_cpu_stall_suppress=1",
    ];
    config.kernel_args.extend(patience.map(String::from));
}

pub(super) fn explain_shell(socket: &Path) {
    log::info!("for the guest's shell, run this in another terminal: flashrig shell {socket:?}");
}

pub(super) struct Gdb(Child);

impl Gdb {
    /// Returns once gdb has read its script, and so holds the firmware.
    pub(super) fn attach(
        dir: &RunDir,
        firmware: &FirmwareProcess,
        watch: &Watch,
    ) -> anyhow::Result<Self> {
        let [script, attached] = ["flashrig.gdb", "gdb-attached"].map(|name| dir.join(name));
        fs::write(&script, SCRIPT)?;
        let mut command = Command::new("gdb");
        command.args(["-quiet", "-iex", "set auto-load python-scripts off", "-ix"]).arg(script);
        // The mark is written only if the attach has worked, as there is no `$pc` otherwise.
        command.args(["-p", &firmware.pid().to_string(), "-ex"]);
        command.arg(format!("dump binary value {} $pc", attached.display()));
        // Stdout belongs to the guest's command.
        command.stdout(io::stderr());
        let mut gdb = Self(die_with_parent(&mut command).spawn().context("cannot start gdb")?);
        while !attached.exists() {
            watch.check_signals_beside_gdb()?;
            if !gdb.is_open() && !attached.exists() {
                bail!("gdb ended without attaching; a container needs the SYS_PTRACE capability");
            }
            sleep(TICK);
        }
        Ok(gdb)
    }

    pub(super) fn is_open(&mut self) -> bool {
        matches!(self.0.try_wait(), Ok(None))
    }

    /// Waits for the user to quit.
    pub(super) fn wait(mut self, watch: &Watch) -> anyhow::Result<()> {
        while self.is_open() {
            watch.check_signals_beside_gdb()?;
            sleep(TICK);
        }
        Ok(())
    }
}

impl Drop for Gdb {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
