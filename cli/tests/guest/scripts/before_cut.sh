# shellcheck shell=bash
printf 'kept in the PMR' | flashrig pmr write --offset 4k /dev/nvme0n1
nvme reset /dev/nvme0
expect 'kept in the PMR' flashrig pmr read --offset 4k --length 15 /dev/nvme0
mkfs.ext4 -q /dev/nvme0n1
mount /dev/nvme0n1 /mnt
while :; do seq 100000 >/mnt/noise$((RANDOM % 20)); done &
while :; do dd if=/dev/zero of=/mnt/direct bs=64k count=8 oflag=direct status=none; done &
for ((file = 1; ; file++)); do
    seq $((file * 100)) >/mnt/$file
    sync /mnt/$file /mnt
    echo "synced $file"
done
