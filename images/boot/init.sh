#!/bin/busybox sh
# shellcheck shell=dash
# The initramfs: mounts the root disk and the kernel's file systems, then hands over to run.sh.
# Any failure ends process 1, and the host reports the resulting panic with the console's tail.

set -e
# Busybox finds its own applets only while /proc is mounted.
/bin/busybox mount -t proc proc /proc
mount -t devtmpfs dev /dev
exec </dev/null >/dev/console 2>&1
mount -t sysfs sys /sys

echo "flashrig: mounting the root disk"
modules=/modules
[ -d /own-modules ] && modules=/own-modules
for module in "$modules"/*; do
    # insmod does not read the kernel's command line. Disks that are found together get their names
    # in any order, so the user's could become /dev/sda.
    case $module in *-scsi_mod.ko*) options=scan=manual ;; *) options= ;; esac
    # An accelerated checksum refuses a CPU that lacks its instruction; the generic one serves.
    [ ! -e "$module" ] || insmod "$module" ${options:+"$options"} || true
done
if [ ! -d /sys/class/scsi_host/host0 ] || [ ! -d /sys/class/virtio-ports ]; then
    echo "flashrig: the kernel lacks VIRTIO_PCI, SCSI_VIRTIO or VIRTIO_CONSOLE; build them in, or give --modules"
    exit 1
fi
echo "0 0 0" >/sys/class/scsi_host/host0/scan
# The node is there a moment before the disk can be opened.
until true 2>/dev/null </dev/sda; do usleep 500; done
# Adapters that the command loads find their disks as usual.
echo async >/sys/module/scsi_mod/parameters/scan || true
mount -t ext4 -o noatime,noinit_itable /dev/sda /root

mkdir /dev/pts /dev/shm
mount -t devpts -o gid=5,mode=620,ptmxmode=666 devpts /dev/pts
mount -t tmpfs shm /dev/shm
mount -t tmpfs -o mode=755 run /root/run
# A kernel of the user's may go without these.
mount -t debugfs debugfs /sys/kernel/debug || true
mount -t tracefs tracefs /sys/kernel/tracing || true
mount -t cgroup2 cgroup2 /sys/fs/cgroup || true
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
ip link set lo up
echo flashrig >/proc/sys/kernel/hostname

mkdir /root/run/lock /root/run/flashrig
cp /files/* /root/run/flashrig/
mkfifo /root/run/flashrig/stdin /root/run/flashrig/stdout /root/run/flashrig/stderr \
    /root/run/flashrig/never
for dir in dev sys proc; do
    mount -o move "/$dir" "/root/$dir"
done
exec /bin/busybox switch_root /root /bin/bash /run/flashrig/run.sh
