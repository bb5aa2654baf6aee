//! The firmware as a child process, which cannot outlive its parent.

use std::ffi::OsString;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use clap::ValueEnum;
use flashrig_firmware::Profile;
use flashrig_images::{RunDir, die_with_parent};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::drives::DriveOptions;
use crate::exit::Explained;

/// How often a wait looks at its other conditions.
pub(crate) const TICK: Duration = Duration::from_millis(10);
const TICKS_TO_END: u32 = 3000;

pub(crate) struct FirmwareProcess {
    child: Child,
    /// What it offers; see [`Offer::facts`](crate::attachments::Offer).
    pub(crate) facts: Value,
    stats: PathBuf,
}

/// What a firmware process leaves behind.
pub(crate) struct Ended {
    pub(crate) stats: Value,
    /// Whether it failed commands for a reason of the host's, which it has explained.
    pub(crate) has_failed: bool,
}

impl FirmwareProcess {
    /// Starts it, and returns once its drives are ready. `keep_waiting` can cut that short.
    pub(crate) fn start(
        dir: &RunDir,
        options: &DriveOptions,
        profile: &Profile,
        more_args: &[OsString],
        mut keep_waiting: impl FnMut() -> anyhow::Result<()>,
    ) -> anyhow::Result<Self> {
        // The user's own file may be a pipe, which cannot be read again.
        let [profile_file, stats] = ["profile.toml", "stats.json"].map(|f| dir.join(f));
        fs::write(&profile_file, profile.to_toml()).context("cannot write a temporary file")?;
        let precondition = options.precondition.to_possible_value().expect("none is hidden");

        let mut command = Command::new(std::env::current_exe()?);
        command.args(["serve", "--child", "--precondition", precondition.get_name()]);
        command.args([format!("--drives={}", options.drives), format!("--seed={}", options.seed)]);
        command.arg(format!("--threads={}", options.threads));
        command.arg("--profile").arg(profile_file);
        command.arg("--stats").arg(&stats).args(more_args);
        command.args(options.state.iter().map(|dir| joined("--state=", dir)));
        command.args(options.command_log.iter().map(|file| joined("--command-log=", file)));
        // In a group of its own, it outlasts Ctrl-C for as long as the guest needs it.
        command.stdin(Stdio::null()).stdout(Stdio::piped()).process_group(0);
        let child = die_with_parent(&mut command).spawn().context("cannot start the firmware")?;
        let mut this = Self { child, facts: Value::Null, stats };

        let stdout = this.child.stdout.take().expect("it is piped");
        let tick = Timespec::try_from(TICK)?;
        while poll(&mut [PollFd::new(&stdout, PollFlags::IN)], Some(&tick)) != Ok(1) {
            keep_waiting()?;
        }
        let Some(line) = BufReader::new(stdout).lines().next() else {
            return Err(failure(this.child.wait()?));
        };
        this.facts = serde_json::from_str(&line?)?;
        Ok(this)
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Fails if it has ended.
    pub(crate) fn check(&mut self) -> anyhow::Result<()> {
        self.child.try_wait()?.map_or(Ok(()), |status| Err(failure(status)))
    }

    /// Whether a debugger or a signal holds it.
    pub(crate) fn is_stopped(&self) -> bool {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.pid())).unwrap_or_default();
        stat.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with(['t', 'T']))
    }

    /// Asks it to end, and waits. Time at a breakpoint is not held against it.
    pub(crate) fn finish(
        mut self,
        mut keep_waiting: impl FnMut() -> anyhow::Result<()>,
    ) -> anyhow::Result<Ended> {
        self.check()?;
        kill_process(Pid::from_child(&self.child), Signal::TERM)?;
        let mut ticks = 0;
        let status = loop {
            if let Some(status) = self.child.try_wait()? {
                break status;
            }
            if self.is_stopped() {
                keep_waiting()?;
            } else if self.stats.exists() {
                // It has stopped serving, and closing a large folder takes its time.
            } else if ticks == TICKS_TO_END {
                bail!("the firmware process did not end when asked to");
            } else {
                ticks += 1;
            }
            sleep(TICK);
        };
        let stats = fs::read(&self.stats).ok().and_then(|json| serde_json::from_slice(&json).ok());
        Ok(Ended { stats: stats.ok_or_else(|| failure(status))?, has_failed: !status.success() })
    }
}

impl Drop for FirmwareProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// An option with its value, which may then start with a dash.
pub(crate) fn joined(option: &str, value: &Path) -> OsString {
    OsString::from_iter([option.as_ref(), value.as_os_str()])
}

fn failure(status: ExitStatus) -> anyhow::Error {
    match (status.code(), status.signal()) {
        (Some(code @ (1 | 2)), _) => Explained(code as u8).into(),
        (_, Some(signal)) if signal == Signal::KILL.as_raw() => anyhow!(
            "the firmware process was killed; if that was not you, the host ran out of memory: \
             use a smaller --capacity"
        ),
        _ => anyhow!("the firmware process ended unexpectedly ({status})"),
    }
}
