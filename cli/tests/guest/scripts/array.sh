# shellcheck shell=bash
# Five small drives in steady state whose collections are long, and one of QEMU's own.

# refused CAUSE ARGUMENT...
refused() {
    local status=0
    flashrig array "${@:2}" 2>refusal || status=$?
    [[ $status == 2 && $(<refusal) == *"$1"* ]] || { cat refusal >&2 && return 1; }
}
is() { flashrig array status "$device" | jq -e "$1" >/dev/null; }
await() { until is "$1"; do sleep 0.2; done; }
holds_files() {
    e2fsck -fn "$device" >&2
    mount "$device" /mnt
    diff -r files /mnt/files
    umount /mnt
}
unplug() { echo 1 >"/sys/class/nvme/nvme$1/device/remove"; }
ng=(/dev/ng{0..5}n1)

until [[ -c ${ng[5]} ]]; do sleep 0.1; done
refused 'needs 3 drives' up "${ng[@]:0:2}"
refused 'of one size' up "${ng[@]:3:3}"
refused 'given twice' up "${ng[@]:0:3}" "${ng[0]}"
echo precious | dd of=/dev/nvme2n1 bs=4k seek=1 conv=sync oflag=direct status=none
refused 'ng2n1 holds other data' up "${ng[@]:0:3}"
for n in 0 1 2; do flashrig stats /dev/nvme$n; done | jq -es 'map(.drives[0].writes) == [0, 0, 1]' >&2
blkdiscard --length 8192 /dev/nvme2n1

mkdir files
for n in 1 2 3; do head -c $((n * 200000)) /dev/urandom >files/$n; done
device=$(flashrig array up --level 6 --window 200ms "${ng[@]:0:5}")
refused 'in use' up "${ng[@]:0:5}"
mkfs.ext4 -q -E nodiscard,lazy_itable_init=1,lazy_journal_init=1 "$device" 8M
mount "$device" /mnt
cp -r files /mnt
umount /mnt
verified --filename="$device" --offset=8m --size=4m --bsrange=4k-64k --verify_backlog=16
is '.health == "clean" and .policy == "ioda" and .fast_failed_reads > 0 and .reconstructions > 0'
flashrig array window "$device" adaptive | jq -e .adaptive >&2
refused '1ms to an hour' window "$device" 1us

# Two drives go under load, and the array is put together again from the others in another order.
(sleep 0.5 && unplug 1 && unplug 3) &
verified --filename="$device" --offset=8m --size=2m --bs=4k --verify_backlog=64
wait $!
holds_files
is '.health == "degraded" and (.members | map(. == null)) == [false, true, false, true, false]'
refused 'would lose data' remove "$device" "${ng[0]}"
flashrig array down "$device"
device=$(flashrig array up "${ng[4]}" "${ng[0]}" "${ng[2]}")
holds_files
flashrig array down "$device"

# RAID-5, whose server is killed: it recovers, and then can lose a drive and rebuild it.
ng=("${ng[0]}" "${ng[2]}" "${ng[4]}" "${ng[5]}")
for n in 0 2 4; do blkdiscard -f /dev/nvme${n}n1 2>/dev/null; done
device=$(flashrig array up "${ng[@]:0:3}")
mkfs.ext4 -q -E lazy_itable_init=1,lazy_journal_init=1 "$device" 8M
mount "$device" /mnt
cp -r files /mnt
umount /mnt
kill -KILL "$(pgrep -f '^[^ ]*flashrig array up')"
flashrig array down "$device"
device=$(flashrig array up "${ng[@]:0:3}")
is '.health == "clean" and .journal'
flashrig array remove "$device" "${ng[1]}" >&2
verified --filename="$device" --offset=8m --size=1m --bs=8k
holds_files

# A drive that knows nothing of IODA, and has no PMR, takes its place.
flashrig array add "$device" "${ng[3]}" | jq -e '.policy == "base" and .health == "rebuilding"' >&2
await '.health == "clean"'
flashrig array remove "$device" "${ng[0]}" >&2
holds_files
is '.journal == false'
kill -KILL "$(pgrep -f '^[^ ]*flashrig array up')"
flashrig array down "$device"
refused 'not stopped cleanly' up "${ng[@]:2:2}"
dmesg | grep 'ng5n1 lacks the IODA extension' >&2
dmesg | grep 'ng5n1 has no journal' >&2
