# shellcheck shell=bash
drive=${DRIVE:-/dev/nvme0n1}
mkfs.ext4 -q "$drive"
mount "$drive" /mnt
head -c 1000000 /dev/urandom >data
for round in 1 2; do
    count=0
    while { echo "$round $count" && cat data; } >/mnt/$round-$count 2>/dev/null; do ((++count)); done
    ((count > $(blockdev --getsize64 "$drive") / 4400000))
    sync
    rm /mnt/$round-*[13579]
    sync
    fstrim -v /mnt | grep -E ' [0-9.]+ MiB'
done
(cd /mnt && md5sum ./*-*) >sums
umount /mnt
e2fsck -fn "$drive"
mount "$drive" /mnt
(cd /mnt && md5sum --quiet -c ~/sums)
no_kernel_warnings
