//! Watches over a run: signals, the time-out, and a firmware that stops or dies.

use std::time::{Duration, Instant};

use anyhow::bail;
use flashrig_images::Vm;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::gdb::Gdb;
use crate::exit::Outcome;
use crate::firmware_process::{FirmwareProcess, TICK};
use crate::signals::Caught;

pub(super) struct Watch {
    timeout: Option<Duration>,
    ending: Caught,
    interrupt: Caught,
}

impl Watch {
    pub(super) fn new(timeout: Option<Duration>) -> anyhow::Result<Self> {
        Ok(Self {
            timeout,
            ending: Caught::new(&[SIGTERM, SIGHUP])?,
            interrupt: Caught::new(&[SIGINT])?,
        })
    }

    /// Fails if a signal asks the run to end.
    pub(super) fn check_signals(&self) -> anyhow::Result<()> {
        self.ending.check().and_then(|()| self.interrupt.check())
    }

    /// Like [`Self::check_signals`], while Ctrl-C is meant for gdb.
    pub(super) fn check_signals_beside_gdb(&self) -> anyhow::Result<()> {
        self.interrupt.forget();
        self.ending.check()
    }

    /// Waits for the guest's command. While the firmware stands still, so does the guest, which
    /// then sees neither a time-out nor a latency. Given its `cpus`, threads are placed once it is up.
    pub(super) fn guest(
        &self,
        mut vm: Vm,
        mut cpus: Option<u32>,
        firmware: &mut FirmwareProcess,
        mut gdb: Option<&mut Gdb>,
    ) -> Outcome {
        if let Some(socket) = vm.shell_socket() {
            super::gdb::explain_shell(socket);
        }
        let (mut spent, mut counted_to) = (Duration::ZERO, Instant::now());
        loop {
            let status = vm.wait_timeout(TICK);
            // If the firmware has died, that is the cause of whatever QEMU says.
            firmware.check()?;
            if let Some(status) = status? {
                return Ok(status);
            }
            if let Some(cpus) = cpus.take_if(|_| vm.has_booted()) {
                super::placement::arrange(firmware.pid(), vm.pid(), cpus);
            }
            let since = std::mem::replace(&mut counted_to, Instant::now());
            if firmware.is_stopped() {
                vm.pause();
            } else {
                vm.resume();
                spent += counted_to - since;
            }
            if let Some(timeout) = self.timeout.filter(|&timeout| spent > timeout) {
                bail!("the run timed out after {timeout:?}; raise --timeout");
            }
            match gdb.as_mut().map(|gdb| gdb.is_open()) {
                Some(true) => self.check_signals_beside_gdb()?,
                // Nothing else would end a shell that nobody may have attached to.
                Some(false) if vm.shell_socket().is_some() => return Ok(0),
                _ => self.check_signals()?,
            }
        }
    }
}
