//! Starting guests and waiting for things, always with a time limit.

use flashrig_images::{Image, Qemu, QemuNeeds, Result, RunDir, Vm, VmConfig, prepare};
use std::fs;
use std::time::{Duration, Instant};

/// Far longer than anything takes; it only keeps a broken test from hanging.
pub(crate) const PATIENCE: Duration = Duration::from_secs(180);

pub(crate) fn prepared() -> (Qemu, Image) {
    prepare(QemuNeeds::Basic, &[]).unwrap_or_else(|error| panic!("{error}"))
}

/// A guest that runs this script, and leaves the test's stdin alone.
pub(crate) fn script(text: &str) -> VmConfig {
    let mut config = VmConfig::default();
    config.command = ["bash", "-ec", text].map(Into::into).into();
    config.stdin = false;
    config
}

pub(crate) fn start(dir: &RunDir, config: &VmConfig) -> Vm {
    let (qemu, image) = prepared();
    Vm::start(&qemu, &image, dir, config).unwrap()
}

pub(crate) fn run(config: &VmConfig) -> Result<u8> {
    let dir = RunDir::new()?;
    let status = start(&dir, config).wait_timeout(PATIENCE)?;
    Ok(status.expect("the guest did not end"))
}

#[track_caller]
pub(crate) fn wait_until(mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// An orphan stays a zombie where nothing reaps it, as in many containers.
pub(crate) fn is_running(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}
