# shellcheck shell=bash
# udev's links, the kernel's own file systems, and the tools of XFS, btrfs, F2FS and SMART.
drive=/dev/nvme0n1
# leads_to NODE LINK...
leads_to() { for link in "${@:2}"; do expect "$1" realpath -e "$link"; done; }
number() { stat -c %Hr:%Lr "$1"; }

expect $'debugfs\nconfigfs' stat -f -c %T /sys/kernel/{debug,config}
[[ -d /sys/kernel/debug/block/nvme0n1 ]]
leads_to /dev/ng0n1 "/dev/char/$(number /dev/ng0n1)"
leads_to $drive "/dev/block/$(number $drive)" /dev/disk/by-id/nvme-flashrig_flashrig-0{,_1} \
    "/dev/disk/by-id/nvme-$(</sys/block/nvme0n1/wwid)" /dev/disk/by-path/pci-0000:00:01.0-nvme-1 \
    "/dev/disk/by-diskseq/$(</sys/block/nvme0n1/diskseq)"
smartctl --json --all /dev/nvme0 | jq -e '.model_name == "flashrig" and .smart_status.passed' >&2

# Nothing reads the drive behind a writer's back.
reads() { awk '{ print $1 }' /sys/block/nvme0n1/stat; }
before=$(reads)
dd if=/dev/zero of=$drive bs=4k count=1 oflag=direct status=none
ls /dev/disk/by-id >&2
expect "$before" reads

# Links follow devices and file systems that come later.
part=${drive}p1
id=11111111-2222-3333-4444-555555555555
printf 'label: gpt\nname=data, uuid=%s\n' $id | sfdisk -q $drive
link=/dev/block/$(number $part)
until [[ -L $link ]]; do sleep 0.01; done
leads_to $part "$link" /dev/disk/by-{partlabel/data,partuuid/$id,id/nvme-flashrig_flashrig-0-part1}
head -c 1000000 /dev/urandom >data

# holds_data LABEL MKFS_ARGUMENT...
holds_data() {
    "mkfs.$1" -q -f "${@:2}" "$1" $part >&2
    mount "/dev/disk/by-label/$1" /mnt
    cp data /mnt
    umount /mnt
    mount -r $part /mnt
    cmp data /mnt/data
    umount /mnt
}
holds_data xfs -L
xfs_repair -n $part &>/dev/null
holds_data btrfs -L
btrfs device ready $part
btrfs check --check-data-csum $part >&2
holds_data f2fs -l
fsck.f2fs --dry-run -f $part >/dev/null
expect $'f2fs\nflashrig-root' ls /dev/disk/by-label
leads_to $part "/dev/disk/by-uuid/$(blkid -p -o value -s UUID $part)"

sfdisk -q --delete $drive
while [[ -L $link ]]; do sleep 0.01; done
expect '' ls /dev/disk/by-partuuid
blkdiscard -qf $drive
no_kernel_warnings
