//! Starts QEMU and watches over it.

use crate::config::VmConfig;
use crate::error::{Doing, Error, Result, tail};
use crate::host::Accelerator;
use crate::image::{self, Image};
use crate::job::Job;
use crate::link::{Event, Link, Phase};
use crate::machine::Machine;
use crate::monitor::Monitor;
use crate::process::die_with_parent;
use crate::qemu::Qemu;
use crate::run_dir::RunDir;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{io, thread};

const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A running VM. Dropping it kills QEMU, and restores the terminal if the shell had it.
///
/// QEMU has its own process group, and dies with the thread that called [`Vm::start`].
pub struct Vm {
    qemu: Child,
    accelerator: Accelerator,
    monitor: Monitor,
    link: Link,
    phase: Phase,
    /// Unpaused time spent in this phase, as of `counted_to`.
    spent: Duration,
    counted_to: Instant,
    boot_limit: Duration,
    shutdown_limit: Duration,
    output_error: Option<io::Error>,
    console: PathBuf,
    qemu_log: PathBuf,
}

impl Vm {
    /// Starts booting, and returns at once. `dir` must outlive the VM, and serves one at a time.
    pub fn start(qemu: &Qemu, image: &Image, dir: &RunDir, config: &VmConfig) -> Result<Self> {
        let job = Job::new(config)?;
        let accelerator = match config.virtual_time {
            Some(_) => Accelerator::Tcg,
            None => Accelerator::detect()?,
        };
        let [initramfs, console, qemu_log] =
            ["initramfs", "console.log", "qemu.log"].map(|f| dir.join(f));
        job.write_initramfs(&image.dir().join(image::INITRAMFS), &initramfs)
            .doing(format!("write {}", initramfs.display()))?;

        let machine =
            Machine { job: &job, image, accelerator, initramfs: &initramfs, console: &console };
        let mut command = qemu.command();
        let (monitor, ports) = machine.configure(&mut command).doing("make sockets for QEMU")?;
        let link = Link::open(&job, dir, ports).doing("connect to the guest")?;
        Ok(Self {
            qemu: spawn(command, &console, &qemu_log).doing(format!("start {qemu}"))?,
            accelerator,
            monitor: Monitor::start(monitor),
            link,
            phase: Phase::Booting,
            spent: Duration::ZERO,
            counted_to: Instant::now(),
            boot_limit: config.boot_limit(),
            shutdown_limit: config.shutdown_limit(),
            output_error: None,
            console,
            qemu_log,
        })
    }

    /// The command's exit status, or 128 plus the signal that killed it, once the guest has
    /// powered off and all its output is written. Never blocks; call it often, since it also
    /// enforces the time limits.
    pub fn try_wait(&mut self) -> Result<Option<u8>> {
        let ended = self.qemu.try_wait().doing("wait for QEMU")?;
        // Asked before reading the events, so that none can come after them.
        let delivered = self.link.is_finished();
        self.count_time();
        for event in self.link.events() {
            match event {
                Event::Entered(phase) => (self.phase, self.spent) = (phase, Duration::ZERO),
                Event::OutputLost(error) => self.output_error = Some(error),
            }
        }
        match ended {
            Some(status) if delivered => self.outcome(status).map(Some),
            Some(_) => Ok(None),
            None => self.enforce_limits().map(|()| None),
        }
    }

    /// Like [`Self::try_wait`], but waits up to `timeout` for the end.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Option<u8>> {
        let started = Instant::now();
        loop {
            let status = self.try_wait()?;
            let left = timeout.saturating_sub(started.elapsed());
            if status.is_some() || left.is_zero() {
                return Ok(status);
            }
            thread::sleep(left.min(POLL_INTERVAL));
        }
    }

    /// Asks QEMU to freeze the guest and its clock. Returns at once; repeating it is harmless.
    ///
    /// Under KVM a slowed guest's clock is the host's counter, which runs on. A guest in
    /// virtual time is not paused, but stands still whenever its devices' process does.
    pub fn pause(&mut self) {
        self.count_time();
        self.monitor.set_paused(true);
    }

    /// Undoes [`Self::pause`]. Returns at once; repeating it is harmless.
    pub fn resume(&mut self) {
        self.count_time();
        self.monitor.set_paused(false);
    }

    /// Whether the command had started at the last [`Self::try_wait`].
    pub fn has_booted(&self) -> bool {
        matches!(self.phase, Phase::Running | Phase::Exited(_))
    }

    /// QEMU's process ID.
    pub fn pid(&self) -> u32 {
        self.qemu.id()
    }

    /// What runs the guest's code.
    pub fn accelerator(&self) -> Accelerator {
        self.accelerator
    }

    /// Where [`attach_terminal`](crate::attach_terminal) finds the shell, if it is on a socket.
    pub fn shell_socket(&self) -> Option<&Path> {
        self.link.shell_socket()
    }

    /// The file that receives the kernel's console.
    pub fn console_log(&self) -> &Path {
        &self.console
    }

    fn count_time(&mut self) {
        let now = Instant::now();
        if !self.monitor.is_paused() {
            self.spent += now - self.counted_to;
        }
        self.counted_to = now;
    }

    fn enforce_limits(&mut self) -> Result<()> {
        let console = || tail(&read_log(&self.console));
        let error = match &self.phase {
            Phase::Booting if self.spent > self.boot_limit => {
                let log = tail(&read_log(&self.qemu_log));
                Error::BootTimeout { limit: self.boot_limit, log, console: console() }
            }
            Phase::Exited(_) if self.spent > self.shutdown_limit => {
                Error::ShutdownTimeout { limit: self.shutdown_limit, console: console() }
            }
            // A drive that never came up may well hold up the power-off too.
            Phase::Failed(reason) => Error::GuestSetup(reason.clone()),
            _ => return Ok(()),
        };
        let _ = self.qemu.kill();
        Err(error)
    }

    fn outcome(&mut self, status: ExitStatus) -> Result<u8> {
        if let Phase::Failed(reason) = &self.phase {
            return Err(Error::GuestSetup(reason.clone()));
        }
        let whole_console = read_log(&self.console);
        if let Some(panic) = panic_in(&whole_console) {
            return Err(panic);
        }
        let console = tail(&whole_console);
        let log = read_log(&self.qemu_log);
        // QEMU also exits with 0 when a signal asks it to.
        if !status.success() || log.contains("terminating on signal") {
            return Err(Error::QemuDied { status, log: tail(&log), console });
        }
        match (&self.phase, self.output_error.take()) {
            (_, Some(error)) => Err(error).doing("write the command's output"),
            (Phase::Exited(status), None) => Ok(*status),
            _ => Err(Error::GuestStopped { console }),
        }
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}

fn spawn(mut command: Command, console: &Path, log: &Path) -> io::Result<Child> {
    File::create(console)?;
    let log = File::create(log)?;
    command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).process_group(0);
    die_with_parent(&mut command).spawn()
}

fn read_log(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

/// The cause of a panic comes before it. The stack dump that follows would only crowd it out.
fn panic_in(console: &str) -> Option<Error> {
    let (before, rest) = console.split_once("Kernel panic - not syncing: ")?;
    let reason = rest.lines().next().unwrap_or_default().trim().to_owned();
    let (whole_lines, _timestamp) = before.rsplit_once('\n').unwrap_or_default();
    // A question mark flags a stale address on the stack.
    let lines: Vec<_> = whole_lines.lines().filter(|line| !line.contains("]  ? ")).collect();
    Some(Error::GuestPanic { reason, console: tail(&lines.join("\n")) })
}
