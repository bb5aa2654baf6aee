# shellcheck shell=bash
drive=/dev/nvme0n1
field() { nvme "${@:2}" -o json | jq -r "$1"; }

expect flashrig field '.Devices[0].ModelNumber' list
expect 66560 field .ver id-ctrl /dev/nvme0
expect 524288 field .nsze id-ns $drive
expect 4 sh -c 'ls /sys/block/nvme0n1/mq | wc -l'
nvme show-regs /dev/nvme0 | grep -E "^version +: 0x10400"
nvme fw-log /dev/nvme0 | grep frs1
nvme effects-log /dev/nvme0 | grep 'Write Zeroes'
nvme set-feature /dev/nvme0 -f 8 -V 0x0103
nvme get-feature /dev/nvme0 -f 8 | grep 0x00000103

head -c 8192 /dev/urandom >data
blocks=(-s 3 -c 15)
nvme write $drive "${blocks[@]}" -z 8192 -d data --force-unit-access
nvme compare $drive "${blocks[@]}" -z 8192 -d data
nvme read $drive "${blocks[@]}" -z 8192 -d back
cmp data back
nvme write-zeroes $drive -s 3 -c 7
nvme dsm $drive --ad -s 11 -b 8
nvme flush $drive
(nvme compare $drive "${blocks[@]}" -z 8192 -d data || true) 2>&1 | grep 'Compare Failure'
(nvme read $drive -s 524288 -c 0 -z 512 || true) 2>&1 | grep 'LBA Out of Range'
expect 524288 field '.errors[0].lba' error-log /dev/nvme0
dd if=$drive bs=64k count=1 iflag=direct status=none | cmp -n 65536 - /dev/zero

# Each CPU has a queue and a vector of its own.
for cpu in 0 1 2 3; do
    taskset -c $cpu dd if=/dev/urandom of=$drive bs=64000 count=8 oflag=direct status=none
done
expect 33 field .host_write_commands smart-log /dev/nvme0
expect 5 field .data_units_written smart-log /dev/nvme0

for format in 1:4096 0:512; do
    nvme format $drive --lbaf "${format%:*}" --force
    expect "${format#*:}" blockdev --getss $drive
    cmp -n 1048576 $drive /dev/zero
    verified --filename=$drive --size=4m --bsrange=4k-1m
done
no_kernel_warnings

# FEMU's command, the vendor log page, and the fault rule that the drive was given.
nvme admin-passthru /dev/nvme0 --opcode=0xef --cdw10=5
dd if=/dev/nvme0n1 of=/dev/null bs=4k count=7 iflag=direct
if nvme compare /dev/nvme0n1 -s 4000 -c 0 -z 4096 -d /dev/zero 2>error; then exit 1; fi
grep 'Unrecovered Read Error' error
flashrig stats /dev/nvme0n1 >counters
grep '"reads": 7,' counters
grep '"faults_injected": 1,' counters
