# shellcheck shell=bash
mkfs.ext4 -q /dev/vda
mount /dev/vda /mnt
head -c 300000 /dev/urandom >data

# Files are written until the host cuts the power, behind a stream that keeps the cache full.
while dd if=/dev/zero of=/mnt/stream bs=1M count=32 oflag=direct conv=notrunc status=none; do :; done &
count=0
while dd if=data of=/mnt/$count conv=fsync bs=1M status=none && sync /mnt; do
    ((++count != 5)) || echo ready
done
wait
((count >= 5))
umount /mnt
if dd if=data of=/dev/vda bs=4k count=1 seek=30000 oflag=direct status=none; then exit 1; fi

device=$(basename "$(readlink /sys/block/vda/device)")
echo "$device" >/sys/bus/virtio/drivers/virtio_blk/unbind
echo "$device" >/sys/bus/virtio/drivers/virtio_blk/bind
mount /dev/vda /mnt
for ((file = 0; file < count; file++)); do cmp data /mnt/$file; done
umount /mnt
e2fsck -fn /dev/vda
