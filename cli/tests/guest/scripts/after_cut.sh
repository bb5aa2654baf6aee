# shellcheck shell=bash
# Mounting replays the journal.
mount /dev/nvme0n1 /mnt
for ((file = 1; file <= SYNCED; file++)); do seq $((file * 100)) | cmp - /mnt/$file; done
umount /mnt
e2fsck -fn /dev/nvme0n1 >&2
nvme smart-log /dev/nvme0 | grep -E '^unsafe_shutdowns\s*: 2$'

# The guest outlives this cut.
printf unflushed | dd of=/dev/nvme0n1 bs=4k conv=sync oflag=direct status=none
echo "cut now"
until [[ $(nvme show-regs /dev/nvme0 | grep csts) == *': 0x2' ]]; do sleep 0.1; done
nvme reset /dev/nvme0
if head -c 4096 /dev/nvme0n1 | grep -q unflushed; then exit 1; fi
expect 'kept in the PMR' flashrig pmr read --offset 4k --length 15
if head -c 3m /dev/urandom | flashrig pmr write; then exit 1; fi
expect 'kept in the PMR' flashrig pmr read --offset 4k --length 15

# A disk that fills up.
mount -t tmpfs -o size=8m tmpfs /mnt
status=0
flashrig bench --capacity 64MiB --rw write --ios 10000 --state /mnt 2>error || status=$?
((status == 1))
grep -q 'state folder cannot grow.*No space left' error
flashrig bench --rw read --ios 100 --state /mnt --json | grep -q '"unmapped_reads": 0'

# A sparse copy needs more room than its disk has.
flashrig bench --capacity 64MiB --rw write --ios 1 --state /tmp/state --set pmr.size=4MiB >&2
mount -t tmpfs -o size=2m tmpfs /mnt
cp -r --sparse=always /tmp/state /mnt
status=0
flashrig bench --rw write --ios 1000 --state /mnt/state 2>error || status=$?
((status == 1))
grep -q 'sparse copy.*No space left' error
