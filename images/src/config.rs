//! What to boot and what to run in it.

use crate::error::{Error, Result};
use crate::lockstep::VirtualTime;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

/// The tools share one PCI slot, which has this many functions.
const MAX_TOOLS: usize = 8;

/// The description of one run. Start from [`Default`] and set fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct VmConfig {
    /// Virtual CPUs. Default: 1.
    pub cpus: u32,
    /// Guest RAM, which is a shared memfd. Default: 2048.
    pub memory_mib: u64,
    /// Makes the guest's clock run this many times slower. Default: 1.
    pub slowdown: u32,
    /// Runs the guest by a clock that counts its instructions, always without KVM.
    pub virtual_time: Option<VirtualTime>,
    /// A host directory that appears writable at `/share`, where the command then starts.
    pub share: Option<PathBuf>,
    /// The program and its arguments, passed exactly. If empty, a shell runs: an interactive one
    /// if stdin is a terminal, else one that reads a script from stdin.
    pub command: Vec<OsString>,
    /// Whether the guest gets our stdin, rather than an empty one. Default: true.
    pub stdin: bool,
    /// With no command, serves the interactive shell at [`Vm::shell_socket`](crate::Vm::shell_socket)
    /// and leaves our terminal alone.
    pub shell_on_socket: bool,
    /// A kernel to boot in place of the image's.
    pub kernel: Option<PathBuf>,
    /// That kernel's `lib/modules/RELEASE`. Without it, the kernel must have its drivers built in.
    pub kernel_modules: Option<PathBuf>,
    /// A raw or qcow2 image in whose root file system the command runs. It is not changed.
    pub disk: Option<PathBuf>,
    /// More QEMU arguments. PCI slots 1 to 28 are free, and the guest numbers drives in slot
    /// order. QEMU fills the slots in argument order, but places JSON `-device`s after the others.
    pub qemu_args: Vec<OsString>,
    /// More kernel arguments. They come last, so they override ours.
    pub kernel_args: Vec<String>,
    /// Up to 8 host files that appear read-only in `/usr/local/bin`, under their own names.
    pub tools: Vec<PathBuf>,
    /// Small host files that are copied to `/run/flashrig`, under their own names.
    pub files: Vec<PathBuf>,
    /// Kernel modules to load. Nothing loads them by itself, so name each device's driver here.
    pub modules: Vec<String>,
    /// Lines for `bash -e`, run once the modules are loaded; one that fails ends the run. They can
    /// call `wait_for PATH`.
    pub setup: Vec<String>,
    /// Guest paths to wait for, after the set-up lines and before the command.
    pub wait_for: Vec<String>,
    /// The longest wait for one such path, in the host's time. Default: 20 s.
    pub device_timeout: Duration,
    /// The longest time until the command starts, not counting pauses. Default: 60 s, and 3 s more
    /// for each step of slowdown; 180 s in virtual time.
    pub boot_timeout: Option<Duration>,
}

impl Default for VmConfig {
    fn default() -> Self {
        Self {
            cpus: 1,
            memory_mib: 2048,
            slowdown: 1,
            virtual_time: None,
            share: None,
            command: Vec::new(),
            stdin: true,
            shell_on_socket: false,
            kernel: None,
            kernel_modules: None,
            disk: None,
            qemu_args: Vec::new(),
            kernel_args: Vec::new(),
            tools: Vec::new(),
            files: Vec::new(),
            modules: Vec::new(),
            setup: Vec::new(),
            wait_for: Vec::new(),
            device_timeout: Duration::from_secs(20),
            boot_timeout: None,
        }
    }
}

impl VmConfig {
    /// Checks the settings. [`Vm::start`](crate::Vm::start) does too; call this to fail before a
    /// build.
    pub fn validate(&self) -> Result<()> {
        let refuse = |message: String| Err(Error::InvalidConfig(message));
        if !(1..=255).contains(&self.cpus) {
            return refuse(format!("a guest cannot have {} CPUs; give 1 to 255", self.cpus));
        }
        if self.memory_mib < 256 {
            return refuse(format!(
                "a guest cannot boot in {} MiB; give 256 or more",
                self.memory_mib
            ));
        }
        // The kernel takes the slowed counter's rate as a 32-bit number of kHz.
        if !(1..=500).contains(&self.slowdown) {
            return refuse(format!("the slowdown cannot be {}; give 1 to 500", self.slowdown));
        }
        if let Some(&VirtualTime { speed, .. }) = self.virtual_time.as_ref() {
            if !(1..=VirtualTime::FASTEST).contains(&speed) {
                let most = VirtualTime::FASTEST;
                return refuse(format!("the guest's speed cannot be {speed}; give 1 to {most}"));
            }
            if self.slowdown > 1 {
                return refuse("a guest in virtual time needs no slowdown; leave that out".into());
            }
        }
        if let Some(share) = self.share.as_ref().filter(|share| !share.is_dir()) {
            return refuse(format!("cannot share {}: it is not a directory", share.display()));
        }
        if let Some(tool) = self.tools.iter().find(|tool| !tool.is_file()) {
            return refuse(format!("cannot give the guest {}: it is not a file", tool.display()));
        }
        if self.tools.len() > MAX_TOOLS {
            return refuse(format!("a guest takes {MAX_TOOLS} tools at most; share the others"));
        }
        let lines = [&self.modules, &self.setup, &self.wait_for].into_iter().flatten();
        let mut words =
            self.command.iter().map(|w| w.as_bytes()).chain(lines.map(|l| l.as_bytes()));
        if words.any(|word| word.contains(&0)) {
            return refuse("an argument for the guest contains a NUL byte".into());
        }
        crate::own::check(self)
    }

    pub(crate) fn boot_limit(&self) -> Duration {
        let usual = if self.virtual_time.is_some() { 180 } else { 60 };
        self.boot_timeout.unwrap_or(Duration::from_secs(usual + 3 * u64::from(self.slowdown - 1)))
    }

    /// Powering off includes writing back whatever the command left dirty.
    pub(crate) fn shutdown_limit(&self) -> Duration {
        Duration::from_secs(120) * self.slowdown
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn impossible_settings_are_wrong_input() {
        assert!(VmConfig::default().validate().is_ok());
        let mistakes: [fn(&mut VmConfig); 6] = [
            |config| config.cpus = 0,
            |config| config.memory_mib = 16,
            |config| config.slowdown = 0,
            |config| config.share = Some("/dev/null".into()),
            |config| config.tools = vec!["/".into()],
            |config| config.command = vec!["a\0b".into()],
        ];
        for mistake in mistakes {
            let mut config = VmConfig::default();
            mistake(&mut config);
            assert!(config.validate().unwrap_err().is_wrong_input(), "{config:?}");
        }
    }
}
