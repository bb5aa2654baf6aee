//! Virtio disks under Linux's driver, with the QEMU that `run` picks and with Debian 12's.

use std::path::Path;
use std::process::Command;

use flashrig_images::{Qemu, QemuNeeds};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::common::*;

fn usual() -> Qemu {
    Qemu::obtain(QemuNeeds::Basic).unwrap()
}

fn oldest() -> Qemu {
    let qemu = Qemu::oldest().unwrap();
    assert!(qemu.to_string().starts_with("QEMU 7.2."), "{qemu}");
    qemu
}

/// Whether a kernel's report shows bits of EFLAGS that no CPU has, or a breakpoint trap.
fn blames_the_cpu(text: &str) -> bool {
    let mut flags = text.split("EFLAGS: ").skip(1).filter_map(|rest| rest.get(..8));
    flags.any(|digits| u32::from_str_radix(digits, 16).is_ok_and(|flags| flags >> 22 != 0))
        || text.contains("Oops: int3")
}

/// QEMU 7.2's emulated CPU has been seen to put a pointer into EFLAGS, and to trap at an `int3` that
/// another CPU had patched away. Either kills the guest. A test that ends so, and no other, gets a
/// second run.
fn despite_the_old_cpu(test: fn()) {
    match std::panic::catch_unwind(test) {
        Err(cause) if cause.downcast_ref::<String>().is_some_and(|it| blames_the_cpu(it)) => test(),
        outcome => outcome.unwrap_or_else(|cause| std::panic::resume_unwind(cause)),
    }
}

#[test]
fn only_a_faulty_cpu_excuses_a_guest() {
    assert!(blames_the_cpu("Oops: int3: 0000 [#2] PREEMPT SMP NOPTI"));
    assert!(blames_the_cpu("EFLAGS: 00000246 ORIG_RAX: 0\nEFLAGS: 05da9302\n"));
    assert!(!blames_the_cpu("EFLAGS: 00010246\nverify: bad header, EFLAGS: "));
}

/// `run`, up to its last options.
fn guest(qemu: &Qemu, args: &str) -> Command {
    println!("with {qemu}");
    let mut command = flashrig(&format!("run --attach vhost-user --timeout 5m {args}"));
    command.env("FLASHRIG_QEMU", qemu.place());
    command
}

fn start(guest: &mut Command, scripts: &[&str]) -> Running {
    let prelude = include_str!("scripts/prelude.sh");
    let script = format!("{prelude}\nDRIVE=/dev/vda\n{}", scripts.join("\n"));
    Running::start(guest.args(["--", "bash", "-c", &script]))
}

/// Returns the drives' counters.
fn run_scripts(qemu: &Qemu, args: &str, scripts: &[&str]) -> Value {
    let stats = tempfile::NamedTempFile::new().unwrap();
    start(guest(qemu, args).arg("--stats").arg(stats.path()), scripts).wait().succeeded();
    serde_json::from_reader::<_, Value>(stats).unwrap()["drives"].take()
}

/// Each drive's PMR is a region of the guest's memory, so all drives need more than the usual slots.
fn sixteen_drives_store_data(qemu: fn() -> Qemu, loops: u32) {
    let _turn = crate::one_vm();
    let scripts = [
        include_str!("scripts/vhost_features.sh"),
        include_str!("scripts/ext4.sh"),
        &format!("DRIVE=/dev/vdp LOOPS={loops}"),
        include_str!("scripts/verify.sh"),
        "expect 16 sh -c 'lspci -d 1af4:1110 | wc -l'",
    ];
    let args = "--capacity 64MiB --precondition steady --drives 16 --cpus 2";
    let drives = run_scripts(&qemu(), args, &scripts);
    assert!(number(&drives[0]["blocks_erased"]) > 0.0, "{drives}");
    let hinted = ["urgent_commands", "barrier_commands"].map(|key| number(&drives[1][key]));
    assert_eq!(hinted, [30.0, 50.0]);
    let (last, loops) = (&drives[15], f64::from(loops));
    assert!(number(&last["host_bytes_written"]) > loops * f64::from(48 << 20), "{last}");
    assert!(number(&last["gc_pages_moved"]) > loops * 2500.0, "{last}");
}

#[test]
fn hints_discard_ext4_and_fio_during_gc_work_on_sixteen_drives() {
    sixteen_drives_store_data(usual, 1);
}

/// Waits until both disks have served requests that came after this call.
fn await_progress(guest: &mut Running) {
    let rounds = guest.written("stdout").lines().count();
    guest.await_text("stdout", &format!("round {}\n", rounds + 2));
}

fn serve_from(dir: &Path) -> Running {
    let mut command = flashrig("serve --capacity 64MiB --set cache.protected=true --vhost-user");
    let mut server =
        Running::start(command.arg(dir.join("disk")).arg("--state").arg(dir.join("state")));
    server.await_text("stdout", "-device");
    server
}

fn survives_kills_and_pauses(qemu: &Qemu, reconnect: &str, rounds: u32) {
    let _turn = crate::one_vm();
    let dir = tempfile::tempdir().unwrap();
    let mut server = serve_from(dir.path());
    let pasted = server.written("stdout").replace('\'', "").replace("reconnect-ms=1000", reconnect);
    let mut command = guest(qemu, "--capacity 64MiB --share");
    command.arg(dir.path());
    for word in pasted.split_whitespace().skip_while(|&word| word != "-chardev") {
        command.arg(format!("--qemu-arg={word}"));
    }
    let mut guest = start(&mut command, &[include_str!("scripts/vhost_reconnect.sh")]);
    for _ in 0..rounds {
        await_progress(&mut guest);
        drop(server);
        server = serve_from(dir.path());
        await_progress(&mut guest);

        // `run` pauses the VM while its firmware stands still, and QEMU then stops every ring.
        let firmware = Pid::from_raw(guest.children()[0] as i32).unwrap();
        kill_process(firmware, Signal::STOP).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(500));
        kill_process(firmware, Signal::CONT).unwrap();
    }
    await_progress(&mut guest);
    std::fs::write(dir.path().join("done"), "").unwrap();
    let ended = guest.wait().succeeded();
    assert!(ended.stderr.contains("the firmware stood still"), "{}", ended.stderr);
}

/// The pasted line is for a new QEMU, and one with vfio-user is new enough.
fn new_enough() -> Qemu {
    Qemu::obtain(QemuNeeds::VfioUser).unwrap()
}

#[test]
fn fio_verifies_across_a_kill_of_the_firmware_and_a_pause() {
    survives_kills_and_pauses(&new_enough(), "reconnect-ms=1000", 1);
}

#[test]
fn ext4_stops_at_a_lossy_power_cut_and_keeps_every_fsynced_file() {
    let _turn = crate::one_vm();
    let dir = tempfile::tempdir().unwrap();
    let control = dir.path().join("control");
    let mut command = guest(&usual(), "--capacity 256MiB --set nand.program=5ms --control");
    let mut guest = start(command.arg(&control), &[include_str!("scripts/vhost_power_cut.sh")]);
    guest.await_text("stdout", "ready");
    // A cut that finds the cache empty goes unnoticed.
    eventually("a lossy cut", || {
        let cut = run(flashrig("ctl").arg(&control).arg("power-cut")).json();
        (number(&cut["drives"][0]["lost_pages"]) > 0.0).then_some(())
    });
    guest.wait().succeeded();
}

mod long {
    use super::*;

    #[test]
    fn fio_verifies_over_three_times_the_capacity() {
        sixteen_drives_store_data(usual, 4);
    }

    #[test]
    fn sixteen_drives_work_on_qemu_7_2() {
        despite_the_old_cpu(|| sixteen_drives_store_data(oldest, 4));
    }

    #[test]
    fn fio_verifies_across_several_kills_and_pauses_on_both_qemus() {
        despite_the_old_cpu(|| survives_kills_and_pauses(&oldest(), "reconnect=1", 3));
        survives_kills_and_pauses(&new_enough(), "reconnect-ms=1000", 3);
    }
}
