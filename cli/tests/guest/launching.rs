//! What `run` promises of its streams, its status and its processes.

use flashrig_images::Accelerator;
use rustix::process::{Pid, Signal, kill_process};

use crate::common::*;

fn is_alive(pid: u32) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"));
    stat.is_ok_and(|stat| !stat.contains(") Z "))
}

/// A run whose QEMU has started, and whose guest has too if `has_booted`.
fn started(has_booted: bool) -> Running {
    let mut command = flashrig("run --timeout 2m -- sh -c");
    let mut running = Running::start(command.arg("echo up; sleep 500"));
    let is_qemu = |pid| {
        std::fs::read(format!("/proc/{pid}/comm")).is_ok_and(|name| name == b"qemu-flashrig\n")
    };
    eventually("QEMU", || running.children().into_iter().any(is_qemu).then_some(()));
    if has_booted {
        running.await_text("stdout", "up");
    }
    running
}

fn kill_the_run(has_booted: bool) {
    let _turn = crate::one_vm();
    let running = started(has_booted);
    let children = running.children();
    assert_eq!(children.len(), 2);
    running.signal(Signal::KILL);
    eventually("their end", || (!children.iter().copied().any(is_alive)).then_some(()));
}

fn kill_the_firmware(has_booted: bool) {
    let _turn = crate::one_vm();
    let running = started(has_booted);
    let firmware = Pid::from_raw(running.children()[0] as i32).unwrap();
    kill_process(firmware, Signal::KILL).unwrap();
    let ended = running.wait();
    assert!(
        ended.status == Some(1) && ended.stderr.contains("firmware process was killed"),
        "{ended:?}"
    );
}

#[test]
fn a_killed_run_leaves_no_process() {
    kill_the_run(false);
}

#[test]
fn a_dead_firmware_ends_the_run() {
    kill_the_firmware(false);
}

#[test]
fn a_time_out_is_a_failure_that_still_writes_the_counters() {
    let _turn = crate::one_vm();
    let stats = tempfile::NamedTempFile::new().unwrap();
    let ended =
        run(flashrig("run --timeout 1s --stats").arg(stats.path()).args(["--", "sleep", "500"]));
    assert!(ended.status == Some(1) && ended.stderr.contains("timed out after 1s"), "{ended:?}");
    assert!(std::fs::read_to_string(stats).unwrap().contains("host_pages_written"));
}

#[test]
fn stdout_is_the_commands_and_running_out_of_memory_fails_the_run() {
    let _turn = crate::one_vm();
    let script =
        "ls /dev/nvme0n*; dd if=/dev/urandom of=/dev/nvme0n1 bs=1M count=9 oflag=direct; true";
    let ended = run(flashrig("run --timeout 2m --set memory.limit=4MiB -- sh -c").arg(script));
    assert_eq!((ended.status, &*ended.stdout), (Some(1), "/dev/nvme0n1\n"), "{ended:?}");
    let said = |text| ended.stderr.contains(text);
    assert!(said("host is out of memory") && said("No space"), "{ended:?}");
    let has_kvm = Accelerator::detect().unwrap() == Accelerator::Kvm;
    assert_eq!(said("emulation cost") && said("--slowdown"), !has_kvm);
}

/// A lower bound holds however busy the host is. `make bench` measures how close it comes.
#[test]
fn a_slowed_guest_sees_the_drives_own_time_and_the_status_is_the_commands() {
    let _turn = crate::one_vm();
    let fio = "fio --name=r --filename=/dev/nvme0n1 --direct=1 --offset=1m --number_ios=100 \
               --output-format=json && exit 7";
    let args = "--slowdown 10 --capacity 64MiB --precondition fill --set nand.read=2ms";
    let ended = run(flashrig(&format!("run --timeout 9m {args} -- sh -c")).arg(fio));
    assert_eq!(ended.status, Some(7), "{ended:?}");
    let report: serde_json::Value = serde_json::from_str(&ended.stdout).unwrap();
    let latency = &report["jobs"][0]["read"]["clat_ns"];
    // An unslowed guest would never see less than 20 ms.
    assert!((2e6..19e6).contains(&number(&latency["min"])), "{latency}");
}

mod long {
    #[test]
    fn a_run_that_is_killed_after_the_boot_leaves_no_process() {
        super::kill_the_run(true);
    }

    #[test]
    fn a_firmware_that_dies_after_the_boot_ends_the_run() {
        super::kill_the_firmware(true);
    }
}
