# shellcheck shell=bash
# For two filled drives with volatile caches, a polled queue, the hints module and an IOMMU.

# mean_is LEAST MOST FIO_OPTION...: requires the mean time of a read, in microseconds.
mean_is() {
    fio --name=read --direct=1 --rw=randread --number_ios=200 --output-format=json "${@:3}" |
        jq -e ".jobs[0].read.lat_ns.mean / 1000 | debug | . > $1 and . < $2" >&2
}
mean_is 57.28 62 --filename=/dev/nvme0n1
flashrig stats /dev/nvme0 | jq -e '.drives[0].urgent_commands >= 200' >&2
mean_is 57.28 62 --filename=/dev/nvme0n1 --ioengine=io_uring --hipri

printf 'in the PMR' | flashrig pmr write /dev/nvme0n1
expect 'in the PMR' flashrig pmr read --length 10 /dev/nvme0n1

flashrig riofs mkfs --force /dev/ng1n1
flashrig riofs mount /dev/ng1n1 /mnt
seq 10000 >/mnt/file
sync /mnt/file
seq 10000 | cmp - /mnt/file
umount /mnt

printf unflushed | dd of=/dev/nvme0n1 bs=4k conv=sync oflag=direct status=none
echo "cut now"
until [[ $(nvme show-regs /dev/nvme0 | grep csts) == *': 0x2' ]]; do sleep 0.1; done
nvme reset /dev/nvme0
if head -c 4096 /dev/nvme0n1 | grep -q unflushed; then exit 1; fi

device=$(flashrig driver up --wait interrupt /dev/nvme0n1)
mean_is 57.28 80 --filename="$device"
verified --filename="$device" --size=1m
flashrig driver down "$device"
