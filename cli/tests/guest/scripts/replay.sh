# shellcheck shell=bash
recorded=/dev/nvme0n1 target=/dev/nvme1n1
mountpoint -q /sys/kernel/debug || mount -t debugfs none /sys/kernel/debug
blktrace -d $recorded -o run >&2 &
until [[ -e run.blktrace.0 && -e /sys/kernel/debug/block/nvme0n1/dropped ]]; do sleep 0.1; done
sleep 0.5
fio --name=mixed --filename=$recorded --direct=1 --ioengine=libaio --iodepth=4 --rw=randrw \
    --bsrange=4k-32k --number_ios=400 --write_iolog=iolog --output-format=json >fio.json
blkdiscard -f --length 1MiB $recorded
dd if=/dev/zero of=$recorded bs=4k count=1 oflag=direct,dsync conv=fsync status=none
kill -INT $!
wait $!
blkparse -i run >text

# counts FILTER REPLAY_ARGUMENT...
counts() { flashrig replay --json "${@:2}" | jq -c "$1"; }
# What the kernel has counted: sectors read, written and discarded.
sectors() { awk '{ print $3, $7, $14 }' /sys/block/nvme1n1/stat; }
of_fio() { jq -c ".jobs[0] | $1" fio.json; }

read -r _ written _ < <(sectors)
expect "$(of_fio '[.read.total_ios, .write.total_ios, 0]')" \
    counts '[.reads, .writes, .errors]' iolog --device $target
expect "$(of_fio ".write.io_bytes / 512 + $written")" cut -d' ' -f2 <(sectors)

# blkdiscard reads the drive first, to look for a file system.
grep -v ' R[A-Z]* .*\[blkdiscard\]' text >ours
meant=$(of_fio '[.read.total_ios, .write.total_ios + 1, 1, 0, true]')
filter='[.reads, .writes, .trims, .errors, .submitted == .completed]'
expect "$meant" counts "$filter" ours --device $target --iodepth 8
expect 2048 cut -d' ' -f3 <(sectors)
expect "$meant" counts "$filter" ours --capacity 64MiB --no-data

# Each kind of request, one of them over the drive's end; then what they left on the drive.
printf '%s\n' time_ms,op,offset_bytes,size_bytes,fua 0,write,0,3145728,0 200,zeroes,4096,4096,0 \
    220,trim,8192,4096,0 240,write,67104768,8192,1 260,flush,0,0,0 300,read,0,512,0 >kinds
expect '[6,0,2,1,true]' counts '[.completed, .errors, .split, .flushes, .drive_seconds > 0.3]' \
    kinds --device $target
is_zero() { dd if=$target bs=4k skip="$1" count=1 iflag=direct status=none | cmp -sn 4096 - /dev/zero && echo y || echo n; }
expect nyynn echo "$(is_zero 0)$(is_zero 1)$(is_zero 2)$(is_zero 3)$(is_zero 16383)"

mkfs.ext4 -qF $target
mount $target /mnt
flashrig replay kinds --device $target 2>refusal && status=0 || status=$?
expect 2 echo "$status"
grep -q 'mounted or in use' refusal
umount /mnt
e2fsck -fn $target >&2
no_kernel_warnings
