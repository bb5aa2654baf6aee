# shellcheck shell=bash
# For a drive with a volatile cache, and QEMU's own NVMe device as the second.
drive=/dev/nvme0n1
module=/run/flashrig/flashrig_hints.ko
declare -A total

# counts CONDITION COMMAND...: the condition is on what the command adds to the drive's counters.
counts() {
    local stats key reads writes urgent barrier
    "${@:2}" >/dev/null
    stats=$(flashrig stats /dev/nvme0)
    for key in reads writes urgent barrier; do
        [[ $stats =~ \"$key(_commands)?\":\ ([0-9]+) ]]
        printf -v $key %s $((BASH_REMATCH[2] - ${total[$key]:-0}))
        total[$key]=${BASH_REMATCH[2]}
    done
    echo "$reads reads, $writes writes, $urgent urgent, $barrier barrier: ${*:2}" >&2
    (($1))
}
copy() { dd status=none "$@"; }
job() { fio --thread --filename=$drive --direct=1 --rw=randread --size=16m --name=job "$@"; }
# Without the last option, fio refills a full queue one request at a time.
batches() { job --iodepth=256 --iodepth_batch_submit="$1" "${@:2}" --iodepth_batch_complete_min="$1"; }

until [[ -e /dev/nvme1n1 ]]; do sleep 0.05; done
# Chance neighbours would otherwise merge.
echo 2 >/sys/block/nvme0n1/queue/nomerges
counts 1 true

# Blocking calls, whole and split.
counts 'reads == 50 && urgent == 50 && !barrier' copy if=$drive iflag=direct bs=4k count=50
counts 'writes > 3 && urgent == writes && !barrier' copy if=/dev/zero of=$drive oflag=direct bs=4M count=1
counts 'reads == 50 && !urgent && !barrier' job --ioengine=pvsync2 --nowait=1 --number_ios=50
counts 'reads == 1 && !urgent && !barrier' nvme read $drive --data-size=512

# Batches. One of 64 overflows the plug.
counts 'reads == 1024 && !urgent && barrier == 64' batches 16 --ioengine=libaio --io_size=4m
counts 'writes == 512 && !urgent && barrier == 8' batches 64 --ioengine=libaio --io_size=2m --rw=randwrite
counts 'reads == 300 && !urgent && barrier == 300' batches 1 --ioengine=libaio --io_size=1200k
counts 'writes == 512 && !urgent && barrier == 32' batches 16 --ioengine=io_uring --io_size=2m --rw=randwrite
grep -qF '[none]' /sys/block/nvme0n1/queue/scheduler
echo mq-deadline >/sys/block/nvme0n1/queue/scheduler
counts 'reads == 1024 && !urgent && barrier == 64' batches 16 --ioengine=libaio --io_size=4m
echo none >/sys/block/nvme0n1/queue/scheduler
echo 0 >/sys/block/nvme0n1/queue/nomerges
counts 'reads < 64 && !urgent && barrier == 8' batches 16 --ioengine=libaio --io_size=512k --rw=read

# Priority hints: 3 asynchronous reads, 5 blocking ones, a split one and 7 more.
hint() { echo --name=hint --stonewall --prioclass=2 --priohint="$1" --number_ios="$2"; }
# shellcheck disable=SC2046 # they are several words
counts 'reads > 18 && urgent == 3 && barrier == reads - 10' \
    fio --thread --filename=$drive --direct=1 --rw=randread \
    $(hint 8 3) --ioengine=libaio $(hint 16 5) $(hint 16 1) --bs=4m $(hint 24 7)

# The drive counts no PL bits, and the other counts nothing, but the driver can show its commands.
traced_cdw13() {
    local tracing=/sys/kernel/tracing
    echo >$tracing/trace
    echo 1 >$tracing/events/nvme/nvme_setup_cmd/enable
    "$@" >/dev/null
    echo 0 >$tracing/events/nvme/nvme_setup_cmd/enable
    sed -nE 's/.*disk=(\w+).*dsmgmt=([0-9]+).*/\1=\2/p' $tracing/trace | sort | xargs
}
expect 'nvme0n1=1024 nvme1n1=0' \
    traced_cdw13 job --filename=/dev/nvme1n1 --number_ios=2 --prioclass=2 --priohint=32
counts 'reads == 1 && !urgent && !barrier' true

# The page cache: a reader waits for its first window only.
counts 'reads == 1 && urgent == 1' copy if=$drive bs=4k skip=5000 count=1
counts 'reads > 8 && urgent == 1 && !barrier' copy if=$drive bs=4k count=1000

mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0,nodiscard -b 4096 $drive 64M
mount -o noatime,no_prefetch_block_bitmaps,commit=600 $drive /mnt
dirty() { copy if=/dev/zero of=/mnt/file bs=1M count=4 conv="$1"; }
counts 1 sync
counts 'writes > 4 && urgent > writes && !barrier' dirty notrunc,fsync
counts 'reads == 20 && urgent == 20' copy if=/mnt/file iflag=direct bs=4k count=20
dirty notrunc
counts 'writes > 4 && urgent > writes && !barrier' sync --file-system /mnt
counts 'writes && barrier == 1' \
    fio --thread --name=msync --filename=/mnt/file --ioengine=mmap --rw=write --size=64k --end_fsync=1
counts 1 sync

# await_writes COMMAND...: for writes that go on after the command.
await_writes() {
    local before now
    read -ra before </sys/block/nvme0n1/stat
    "$@"
    until read -ra now </sys/block/nvme0n1/stat && ((now[4] > before[4] + 1 && !now[8])); do sleep 0.1; done
}
write_back_early() { echo 65536 >/proc/sys/vm/dirty_background_bytes && dirty notrunc; }
counts 'writes && !urgent && !barrier' await_writes write_back_early
echo 10 >/proc/sys/vm/dirty_background_ratio
mount -o remount,commit=1 /mnt
counts 1 sync
counts 'writes && urgent >= writes && !barrier' await_writes touch /mnt/file
umount /mnt

load() { verified --filename=$drive --size=32m --iodepth=64 --iodepth_batch_submit=16 --output=/dev/null & }
await_writes load
while kill -0 $! 2>/dev/null; do
    rmmod flashrig_hints
    insmod $module
done
wait $!
rmmod flashrig_hints
counts 1 true
counts 'reads == 5 && !urgent' copy if=$drive iflag=direct bs=4k count=5

# It also finds a driver that comes after it.
insmod $module
modprobe -r nvme
modprobe nvme
until [[ -e /dev/nvme0n1 && -e /dev/nvme1n1 ]]; do sleep 0.05; done
ours=$(grep -l flashrig /sys/class/nvme/*/model | cut -d/ -f5)
expect "${ours}n1=256" traced_cdw13 copy if="/dev/${ours}n1" iflag=direct bs=4k count=1

expect '' sed -nE '/WARNING|BUG|Oops/p' <(dmesg)
no_kernel_warnings
