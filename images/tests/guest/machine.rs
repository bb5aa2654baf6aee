//! What the guest is given, and control over it while it runs.

use crate::support::{self, is_running, script, wait_until};
use flashrig_images::{Accelerator, RunDir};
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::thread::sleep;
use std::time::{Duration, Instant};

const SURVEY: &str = r#"
    exec >survey
    echo "$PWD $(id -un) $(nproc) $(findmnt -no SOURCE /)"
    awk '/MemTotal/ { print int($2 / 1024 / 100) }' /proc/meminfo
    cat /sys/module/nvme_core/parameters/io_timeout /tmp/set-up
    greet you
    echo $(cat /sys/block/nvme{0..15}n1/device/serial)
    hash fio nvme mdadm blktrace jq lspci ip lsblk fstrim
    modprobe -a ublk_drv vfio-pci nvme-tcp
    mkfs.ext4 -q /dev/nvme0n1
    mount /dev/nvme0n1 /mnt
    echo "left in the page cache" >/mnt/file
"#;

pub(crate) fn the_guest_has_what_was_configured() {
    let host = tempfile::tempdir().unwrap();
    let [share, tool, disk] = ["a, b", "greet", "disk"].map(|name| host.path().join(name));
    fs::create_dir(&share).unwrap();
    fs::write(&tool, "#!/bin/sh\necho hello $1\n").unwrap();
    fs::set_permissions(&tool, Permissions::from_mode(0o755)).unwrap();
    File::create(&disk).unwrap().set_len(8 << 20).unwrap();

    let mut config = script(SURVEY);
    config.cpus = 2;
    config.memory_mib = 512;
    config.share = Some(share.clone());
    config.tools = vec![tool];
    config.kernel_args = vec!["nvme_core.io_timeout=77".into()];
    config.modules = vec!["nvme".into()];
    config.setup = vec!["wait_for /dev/nvme0; echo 'it is set up' >/tmp/set-up".into()];
    for i in 0..16 {
        let backend = match i {
            0 => format!("file,node-name=d0,filename={}", disk.display()),
            _ => format!("null-co,node-name=d{i},read-zeroes=on"),
        };
        let device = format!("nvme,drive=d{i},serial={i}");
        config.qemu_args.extend(["-blockdev", &backend, "-device", &device].map(Into::into));
        config.wait_for.push(format!("/dev/nvme{i}n1"));
    }

    assert_eq!(support::run(&config).unwrap(), 0);
    assert_eq!(
        fs::read_to_string(share.join("survey")).unwrap(),
        "/share root 2 /dev/sda\n4\n77\nit is set up\nhello you\n\
         0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15\n"
    );
    let disk = fs::read(disk).unwrap();
    assert!(String::from_utf8_lossy(&disk).contains("left in the page cache"));
    const NEEDS_RECOVERY: (usize, u8) = (1024 + 0x60, 0x04);
    assert_eq!(disk[NEEDS_RECOVERY.0] & NEEDS_RECOVERY.1, 0, "ext4 was not unmounted");
}

pub(crate) fn the_clock_is_slowed_and_stands_still_in_a_pause() {
    let share = tempfile::tempdir().unwrap();
    let mut config = script(
        "touch ready; until [[ -e go ]]; do :; done
         sleep 0.2
         while :; do echo $EPOCHREALTIME >>times; done",
    );
    config.slowdown = 10;
    config.share = Some(share.path().into());
    let dir = RunDir::new().unwrap();
    let mut vm = support::start(&dir, &config);
    let times = || fs::read_to_string(share.path().join("times")).unwrap_or_default();

    wait_until(|| vm.try_wait().unwrap().is_none() && vm.has_booted());
    wait_until(|| share.path().join("ready").exists());
    let started = Instant::now();
    File::create(share.path().join("go")).unwrap();
    wait_until(|| !times().is_empty());
    // A lower bound, which a busy host cannot break.
    assert!(started.elapsed() > Duration::from_millis(1990), "{:?}", started.elapsed());

    vm.pause();
    wait_until(|| {
        let before = times();
        sleep(Duration::from_millis(500));
        times() == before
    });
    let paused = times();
    sleep(Duration::from_secs(3));
    assert_eq!(times(), paused);
    vm.resume();
    wait_until(|| times().lines().count() > paused.lines().count() + 3);
    let around: Vec<f64> = (times().lines().skip(paused.lines().count() - 1).take(3))
        .map(|line| line.parse().unwrap())
        .collect();
    // A clock that ran on would have gained 0.35 s. KVM does not stop a slowed one.
    assert!(around[2] - around[0] < 0.3 || vm.accelerator() == Accelerator::Kvm, "{around:?}");

    let pid = vm.pid();
    assert!(is_running(pid));
    drop(vm);
    assert!(!is_running(pid));
}

pub(crate) fn the_storage_daemon_runs() {
    let output = support::prepared().0.storage_daemon().unwrap().arg("--version").output().unwrap();
    assert!(output.stdout.starts_with(b"qemu-storage-daemon version "), "{output:?}");
}
