# shellcheck shell=bash
# For two CPUs and two drives or more. The hinted jobs are the only I/O with hints.
expect flashrig-0 cat /sys/block/vda/serial
expect flashrig-1 cat /sys/block/vdb/serial
expect /dev/vdb realpath /dev/disk/by-id/virtio-flashrig-1
expect '0 1' sh -c 'cd /sys/block/vdb/mq && echo *'
expect 'write back' cat /sys/block/vdb/queue/write_cache
expect 4096 blockdev --getpbsz /dev/vdb

hinted() {
    fio --name=hinted --filename=/dev/vdb --direct=1 --ioengine=libaio --rw=randread \
        --prioclass=2 --priohint="$1" --number_ios="$2" >/dev/null
}
hinted 8 30
hinted 16 50
hinted 24 70
hinted 32 90

# Each queue carries data, and a large transfer is split to fit.
head -c 8m /dev/urandom >data
taskset -c 0 dd if=data of=/dev/vdb bs=8M oflag=direct conv=fsync status=none
taskset -c 1 dd if=/dev/vdb bs=8M count=1 iflag=direct status=none | cmp - data

blkdiscard --force --offset=1m --length=1m /dev/vdb
blkdiscard --force --zeroout --offset=$((3 << 20 | 512)) --length=1024 /dev/vdb
dd if=/dev/zero of=data bs=1M seek=1 count=1 conv=notrunc status=none
dd if=/dev/zero of=data bs=512 seek=6145 count=2 conv=notrunc status=none
dd if=/dev/vdb bs=8M count=1 iflag=direct status=none | cmp - data

# The driver can start the device again.
device=$(basename "$(readlink /sys/block/vdb/device)")
echo "$device" >/sys/bus/virtio/drivers/virtio_blk/unbind
echo "$device" >/sys/bus/virtio/drivers/virtio_blk/bind
cmp -n $((8 << 20)) data /dev/vdb
