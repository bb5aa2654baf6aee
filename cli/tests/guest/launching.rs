//! What `run` promises of its streams, its status and its processes.

use rustix::process::{Pid, Signal, kill_process};

use crate::common::*;

fn is_alive(pid: u32) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"));
    stat.is_ok_and(|stat| !stat.contains(") Z "))
}

fn booted(args: &str) -> Running {
    let mut running = Running::start(flashrig(args).args(["--", "sh", "-c", "echo up; sleep 500"]));
    running.await_text("stdout", "up");
    running
}

#[test]
fn stdout_and_status_are_the_commands() {
    let _turn = crate::one_vm();
    let ended = run(flashrig("run --timeout 2m -- sh -c").arg("ls /dev/nvme0n*; exit 7"));
    assert_eq!((ended.status, &*ended.stdout), (Some(7), "/dev/nvme0n1\n"), "{ended:?}");
    let has_kvm =
        flashrig_images::Accelerator::detect().unwrap() == flashrig_images::Accelerator::Kvm;
    assert_eq!(
        ended.stderr.contains("emulation cost") && ended.stderr.contains("--slowdown"),
        !has_kvm
    );
}

#[test]
fn a_killed_run_leaves_no_process() {
    let _turn = crate::one_vm();
    let running = booted("run --timeout 2m");
    let children = running.children();
    assert_eq!(children.len(), 2);
    running.signal(Signal::KILL);
    eventually("their end", || (!children.iter().copied().any(is_alive)).then_some(()));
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
fn a_dead_firmware_ends_the_run() {
    let _turn = crate::one_vm();
    let running = booted("run --timeout 2m");
    let firmware = Pid::from_raw(running.children()[0] as i32).unwrap();
    kill_process(firmware, Signal::KILL).unwrap();
    let ended = running.wait();
    assert!(
        ended.status == Some(1) && ended.stderr.contains("firmware process was killed"),
        "{ended:?}"
    );
}

#[test]
fn running_out_of_memory_fails_writes_and_the_run() {
    let _turn = crate::one_vm();
    let script = "dd if=/dev/urandom of=/dev/nvme0n1 bs=1M count=9 oflag=direct; true";
    let ended = run(flashrig("run --timeout 2m --set memory.limit=4MiB -- sh -c").arg(script));
    assert_eq!(ended.status, Some(1));
    assert!(
        ended.stderr.contains("host is out of memory") && ended.stderr.contains("No space"),
        "{ended:?}"
    );
}

/// A lower bound holds however busy the host is. `make bench` measures how close it comes.
#[test]
fn a_slowed_guest_sees_the_drives_own_time() {
    let _turn = crate::one_vm();
    let fio =
        "fio --name=r --filename=/dev/nvme0n1 --direct=1 --number_ios=100 --output-format=json";
    let args = "--slowdown 10 --capacity 64MiB --precondition fill --set nand.read=2ms";
    let latency = in_guest(args, fio).0.json()["jobs"][0]["read"]["clat_ns"].take();
    // An unslowed guest would never see less than 20 ms.
    assert!((2e6..19e6).contains(&number(&latency["min"])), "{latency}");
}
