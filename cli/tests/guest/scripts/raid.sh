# shellcheck shell=bash
modprobe raid456
mdadm --create /dev/md0 --run --level=5 --raid-devices=4 --chunk=64 /dev/nvme[0-3]n1
verified --filename=/dev/md0 --size=16m --bsrange=4k-256k
mdadm --wait /dev/md0 || true
grep -F '[UUUU]' /proc/mdstat
echo check >/sys/block/md0/md/sync_action
mdadm --wait /dev/md0 || true
expect 0 cat /sys/block/md0/md/mismatch_cnt
no_kernel_warnings
mdadm /dev/md0 --fail /dev/nvme1n1
verified --filename=/dev/md0 --size=16m --bsrange=4k-256k --verify_only
mdadm --stop /dev/md0
