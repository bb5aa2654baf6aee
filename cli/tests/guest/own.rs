//! `run` with the user's own kernel and disk, polled queues and several firmware threads.

use crate::common::*;

/// Debian's kernel stands in for the user's. Its modules are laid out as `modules_install` would.
const PREPARE: &str = r#"set -e
release=$(uname -r)
cp "/boot/vmlinuz-$release" bzImage
modprobe -a --show-depends virtio_pci virtio_scsi sd_mod crc32c_generic ext4 virtio_console \
    9pnet_virtio 9p configfs nvme | awk '$1 == "insmod" { print $2 }' | sort -u |
    xargs cp --parents -t .
cp /lib/modules/$release/modules.* lib/modules/$release
mv lib/modules/$release modules
mkdir -p /tmp/root/bin
cp /usr/bin/busybox /tmp/root/bin/sh
echo mine >/tmp/root/marker
truncate -s 10M disk
echo 2048 | sfdisk -q disk
mke2fs -q -t ext4 -E offset=1048576 -d /tmp/root disk 8M
"#;

#[test]
fn the_command_runs_on_the_users_kernel_and_disk() {
    let _turn = crate::one_vm();
    let dir = tempfile::tempdir().unwrap();
    let share = format!("--share {}", dir.path().display());
    in_guest(&share, PREPARE);
    let before = std::fs::read(dir.path().join("disk")).unwrap();
    let own =
        format!("run --timeout 3m {share} --kernel bzImage --modules modules --disk disk -- sh -c");
    let script = "cat /marker; echo changed >/marker; sync; pwd; ls /dev/nvme0n1 /lib/modules 2>&-; \
                  grep -c '^modules .* 9p' /proc/mounts; \
                  dmesg | grep -om1 -E 'EXT4-fs .sda.|0:0:1:0'; exit 3";
    let ended = run(flashrig(&own).arg(script).current_dir(&dir));
    // The root is mounted before the user's disk is seen, or that could take its name.
    assert_eq!(
        (ended.status, &*ended.stdout),
        (Some(3), "mine\n/share\n/dev/nvme0n1\n1\nEXT4-fs (sda)\n"),
        "{ended:?}"
    );
    assert!(std::fs::read(dir.path().join("disk")).unwrap() == before);

    let ended = run(flashrig("run --timeout 3m --kernel bzImage -- true").current_dir(&dir));
    assert!(ended.status == Some(1) && ended.stderr.contains("give --modules"), "{ended:?}");
}

#[test]
fn polled_queues_take_no_interrupts_on_drives_of_two_threads() {
    let _turn = crate::one_vm();
    let fio = "fio --name=it --filename=/dev/nvme0n1:/dev/nvme2n1 --direct=1 --ioengine=io_uring --hipri \
               --rw=randwrite --verify=crc32c --verify_state_save=0 --size=8m --iodepth=4 >&2";
    let (_, stats) = in_guest("--drives 3 --threads 2 --capacity 64MiB --poll-queues 1", fio);
    for drive in [0, 2].map(|number| &stats["drives"][number]) {
        assert!(
            number(&drive["writes"]) >= 1000.0 && number(&drive["interrupts"]) < 100.0,
            "{drive}"
        );
    }
}
