# shellcheck shell=bash
drives=(/dev/ng0n1 /dev/ng1n1)

# raw STREAM GROUP: the bits alone, from a stock tool.
raw() {
    nvme io-passthru /dev/ng0n1 --opcode=1 --namespace-id=1 --write --data-len=512 --input-file=/dev/zero \
        --cdw2="$2" --cdw3="$2" --cdw12=$((1 << 16)) --cdw13=$((1 << 12)) --cdw14=$(($2 - 1)) \
        --cdw15=$(($1 << 16 | 1)) 2>&1
}

cut_second_drive() {
    echo "$1"
    until [[ -e /share/$1 ]]; do sleep 0.1; done
    nvme reset /dev/nvme1
}

# fill FIRST_BLOCK BLOCKS DD_OPTION...
fill() {
    dd if=marks of="$disk" bs=4k seek="$1" count="$2" oflag=direct status=none "${@:3}"
}

# Prints how many blocks of the volume are filled, if the drives hold those from the first on.
prefix() {
    local counts=() drive bytes
    for drive in /dev/nvme0n1 /dev/nvme1n1; do
        dd if=$drive of=held bs=4k skip=1 count=400 iflag=direct status=none
        bytes=$(tr -d '\0' <held | wc -c)
        cmp -s -n "$bytes" held marks || return 1
        counts+=($((bytes / 4096)))
    done
    ((counts[0] == counts[1] || counts[0] == counts[1] + 1)) && echo $((counts[0] + counts[1]))
}

raw 3 1 >/dev/null
raw 3 2 >/dev/null
[[ $(raw 3 2 || true) == *0x47c2* ]]

flashrig ordered format "${drives[@]}" >&2
disk=$(flashrig ordered up /dev/nvme1n1 /dev/nvme0n1)
verified --filename="$disk" --size=8m --bsrange=4k-256k
mkfs.ext4 -q "$disk"
mount "$disk" /mnt
seq 100000 >/mnt/file
umount /mnt
flashrig ordered down "$disk"
disk=$(flashrig ordered up "${drives[@]}")
fsck.ext4 -fn "$disk" >&2
mount "$disk" /mnt
cmp /mnt/file <(seq 100000)
umount /mnt
flashrig ordered down "$disk"

head -c 4M /dev/zero | tr '\0' x >marks
flashrig ordered format --force --stripe 4k "${drives[@]}" >&2
disk=$(flashrig ordered up "${drives[@]}")
fill 0 200
cut_second_drive cut1
dd if="$disk" bs=4k count=200 iflag=direct status=none | cmp -n 800k - marks

fill 200 101 conv=fsync
fill 301 300
for process in /proc/[0-9]*; do
    if grep -qsa 'ordered.up./dev/n[g]' "$process/cmdline" && [[ $(<"$process/comm") == flashrig ]]; then
        kill -9 "${process#/proc/}"
    fi
done
cut_second_drive cut2
flashrig ordered down "$disk"
expect 'no prefix' eval 'prefix || echo no prefix'
flashrig ordered recover "${drives[@]}" >recovered
kept=$(prefix)
((kept >= 301 && kept < 601))
expect "$kept" sed -n '0,/"groups"/s/.*"groups": \([0-9]*\).*/\1/p' recovered
