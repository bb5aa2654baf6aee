//! Each way in which a run can fail has its own error, and leaves nothing running.

use crate::launcher::{self, Running};
use crate::support::{self, PATIENCE, is_running, script, wait_until};
use flashrig_images::{Error, RunDir};
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

pub(crate) fn a_panic_is_reported() {
    let error = support::run(&script("echo c >/proc/sysrq-trigger")).unwrap_err();
    assert!(
        matches!(&error, Error::GuestPanic { reason, .. } if reason == "sysrq triggered crash"),
        "{error}"
    );
}

pub(crate) fn a_missing_device_is_named() {
    let mut config = script("true");
    config.wait_for = vec!["/dev/nvme0n1".into()];
    config.device_timeout = Duration::from_millis(100);
    let error = support::run(&config).unwrap_err().to_string();
    assert!(error.contains("/dev/nvme0n1 did not appear"), "{error}");
}

pub(crate) fn a_boot_is_bounded() {
    let mut config = script("true");
    // The CPUs never start.
    config.qemu_args = vec!["-S".into()];
    config.boot_timeout = Some(Duration::from_millis(300));
    let dir = RunDir::new().unwrap();
    let mut vm = support::start(&dir, &config);
    let error = vm.wait_timeout(PATIENCE).unwrap_err();
    assert!(matches!(error, Error::BootTimeout { .. }), "{error}");
    wait_until(|| !is_running(vm.pid()));
}

pub(crate) fn a_complaint_from_qemu_is_passed_on() {
    let mut config = script("true");
    config.qemu_args = vec!["-device".into(), "flux-capacitor".into()];
    let error = support::run(&config).unwrap_err();
    assert!(
        matches!(&error, Error::QemuDied { log, .. } if log.contains("flux-capacitor")),
        "{error}"
    );
}

pub(crate) fn qemu_dies_with_a_killed_launcher() {
    // The launcher gets no chance to remove its run directory.
    let temporary = tempfile::tempdir().unwrap();
    let mut command = launcher::command("boot and print pid");
    command.env("TMPDIR", temporary.path()).stdout(Stdio::piped());
    let mut launcher = Running(command.spawn().unwrap());
    let stdout = BufReader::new(launcher.0.stdout.take().unwrap());
    let qemu = stdout.lines().next().unwrap().unwrap().parse().unwrap();
    assert!(is_running(qemu));
    launcher.0.kill().unwrap();
    wait_until(|| !is_running(qemu));
}

pub(crate) mod long {
    use super::*;

    pub(crate) fn a_failed_set_up_line_is_quoted() {
        let mut config = script("true");
        config.setup = vec!["cat /absent".into()];
        let error = support::run(&config).unwrap_err().to_string();
        assert!(error.contains("set-up line: cat /absent\ncat: /absent: No such file"), "{error}");
    }
}
