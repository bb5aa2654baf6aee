# shellcheck shell=bash
# For two drives and one CPU. It leaves the first drive connected with both digests.
controller=/sys/class/nvme/nvme0
names=$(cat $controller/subsysnqn /sys/class/nvme/nvme1/subsysnqn)
port=$(sed -E 's/.*trsvcid=([0-9]+).*/\1/' $controller/address)
target=(-t tcp -a 10.0.2.2 -s "$port")
field() { nvme "${@:2}" -o json | jq -r "$1"; }

expect "$names" field '.records[].subnqn' discover "${target[@]}"
expect tcp cat $controller/transport
expect '[2,256,1028,1,1]' field '[.oacs, .maxcmd, .ioccsz, .iorcsz, .msdbd] | tojson' id-ctrl /dev/nvme0
expect 0 field .media_errors smart-log /dev/nvme0
nvme get-feature /dev/nvme0 -f 0xf | grep -E 'value:(0x)?00001388'

# The second drive gets three urgent commands and two barriers.
for hints in 0x100 0x200 0x300 0x100; do
    nvme io-passthru /dev/ng1n1 --opcode=2 --namespace-id=1 --read --data-len=512 --cdw13=$hints >/dev/null
done
verified --filename=/dev/nvme1n1 --size=2m --bssplit=4k/50:64k/50
nvme reset /dev/nvme1
verified --filename=/dev/nvme1n1 --size=2m --bssplit=4k/50:64k/50 --verify_only

nvme disconnect -d nvme0
nvme connect "${target[@]}" -n "${names%%$'\n'*}" --hdr-digest --data-digest -W 1 -P 1
until [[ -e /dev/nvme0n1 ]]; do sleep 0.05; done
# Beside the admin queue, there is one each for reads, for writes and for polled commands.
expect 4 cat $controller/queue_count
verified --filename=/dev/nvme0n1 --size=256k --ioengine=io_uring --hipri

# Only its keep-alive commands save this idle controller from being dropped, which Linux would log.
nvme set-feature /dev/nvme1 -f 0xf -V 3000
no_kernel_warnings 'resetting controller'
dmesg --clear

# QEMU's user network is slow, so fio gets only a part of the drive.
echo ,16MiB | sfdisk --quiet /dev/nvme0n1
