//! Experiments in a real guest.

use std::process::{Command, Stdio};

use anyhow::{Context, bail};
use flashrig_images::die_with_parent;

/// Boots a guest as `flashrig run` does with these arguments, and returns what a bash script prints
/// there. The script ends at its first error.
pub(super) fn in_guest(run_args: &[&str], script: &str) -> anyhow::Result<String> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["run", "--quiet", "--timeout", "30m"]).args(run_args);
    command.args(["--", "bash", "-euo", "pipefail", "-c", script]);
    command.stdin(Stdio::null()).stderr(Stdio::inherit());
    let output = die_with_parent(&mut command).output().context("cannot start the guest")?;
    if !output.status.success() {
        bail!("the experiment's guest failed ({})", output.status);
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
