# shellcheck shell=bash
# For two CPUs and a drive in steady state. Each job checks what it writes.
mkfs.ext4 -q -E nodiscard /dev/nvme0n1
mount /dev/nvme0n1 /mnt
verified --directory=/mnt --size=4m --numjobs=2 --cpus_allowed=0,1 --cpus_allowed_policy=split &
writes() { awk '{print $5}' /sys/block/nvme0n1/stat; }
before=$(writes)
until (($(writes) > before + 200)); do sleep 0.002; done
nvme reset /dev/nvme0
wait $!
umount /mnt
e2fsck -fn /dev/nvme0n1 >&2
no_kernel_warnings 'resetting controller'
