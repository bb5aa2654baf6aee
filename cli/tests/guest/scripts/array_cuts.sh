# shellcheck shell=bash
# Three drives whose caches keep writes waiting. The host cuts their power when it is asked to.

is() { flashrig array status "$device" | jq -e "$1" >/dev/null; }
# cut_power NAME DRIVE...
cut_power() {
    echo "cut $1"
    for n in "${@:2}"; do
        until [[ $(nvme show-regs "/dev/nvme$n" | grep csts) == *': 0x2' ]]; do sleep 0.1; done
        nvme reset "/dev/nvme$n"
    done
}
# Leaves every other block as it was at the last flush.
rewrite() {
    fio --rw=write:4k --size=1m --io_size=512k --buffer_pattern="$1" --name=copy --filename=expected \
        --name=array --filename="$device" --direct=1 >/dev/null
}
holds_data() { dd if="$device" bs=64k count=16 iflag=direct status=none | cmp - expected; }
ng=(/dev/ng{0..2}n1)

device=$(flashrig array up "${ng[@]}")
head -c 1m /dev/urandom >expected
dd if=expected of="$device" bs=1M oflag=direct status=none
cut_power 'before a flush' 1
sync "$device"
holds_data
is '.health == "clean" and .journal and .power_cuts == 1 and .replayed_writes == 128'

rewrite 0x11
cut_power 'before a stop' 1
flashrig array down "$device"
device=$(flashrig array up --policy windows --window 10ms "${ng[@]}")
holds_data
is '.reconstructions > 0'

rewrite 0x22
cut_power 'before a removal' 1
flashrig array remove "$device" "${ng[2]}" >/dev/null
holds_data

# The server dies too, while the array is degraded.
rewrite 0x33
kill -KILL "$(pgrep -f '^[^ ]*flashrig array up')"
flashrig array down "$device"
cut_power 'with the server' 0 1
device=$(flashrig array up "${ng[@]:0:2}")
holds_data
is '.health == "degraded" and .replayed_writes > 0'
flashrig array down "$device"
