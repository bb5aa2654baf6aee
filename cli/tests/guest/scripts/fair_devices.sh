# shellcheck shell=bash
# The block devices of `fair up`: their data, their statistics, and their ends.

# refused CAUSE ARGUMENT...
refused() {
    local status=0
    flashrig fair "${@:2}" 2>/tmp/said || status=$?
    [[ $status == 2 ]] && grep -q "$1" /tmp/said
}
stats() { flashrig fair stats /dev/ublkb1 | jq -c "$1"; }

expect $'/dev/ublkb0\n/dev/ublkb1' flashrig fair up --weights 1,3 /dev/ng0n1
expect '[true,true,[1,3]]' stats '[.probed, .settings.depth.requests > 1, [.flows[].weight]]'
expect $((512 << 20)) blockdev --getsize64 /dev/ublkb1
expect $'0\n1' ls /sys/block/ublkb1/mq
refused "in use" up --weights 1 /dev/ng0n1

# Both flows on both CPUs, at the same offsets.
verified --size=2m --bsrange=512-128k --filename=/dev/ublkb0 --cpus_allowed=0 \
    --name=b --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite --verify=crc32c \
    --verify_state_save=0 --size=2m --filename=/dev/ublkb1 --cpus_allowed=1
expect '[2097152,512,0]' stats '.flows[1] | [.bytes_written, .writes, .errors]'
for flow in 0 1; do
    echo "flow $flow" | taskset -c $((1 - flow)) dd of=/dev/ublkb$flow bs=4k conv=sync,fsync status=none
done
blkdiscard --force --offset 4096 --length 4096 /dev/ublkb1

# A flow whose program dies with a full queue leaves every slot free.
fio --name=dies --filename=/dev/ublkb0 --direct=1 --ioengine=libaio --iodepth=256 --rw=randread \
    --time_based --runtime=1h --thread --numjobs=2 >/dev/null &
until [[ $(stats '.flows[0].reads > 3000') == true ]]; do sleep 0.1; done
kill -KILL $!
wait $! 2>/dev/null || true
until [[ $(stats '.free_slots == .settings.depth.requests') == true ]]; do sleep 0.1; done

# None is removed while one is in use.
exec 5</dev/ublkb1
refused "in use" down /dev/ublkb0
exec 5<&-
[[ -b /dev/ublkb0 ]]
flashrig fair down /dev/ublkb0 /dev/ublkb1
[[ ! -e /dev/ublkb0 && ! -e /dev/ublkb1 ]]

at() { dd if=/dev/nvme0n1 bs=4k skip="$1" count=1 iflag=direct status=none | tr -d '\0'; }
expect "flow 0" at 0
expect "flow 1" at $((512 << 8))
expect "" at $(((512 << 8) + 1))
[[ $(at 1 | wc -c) -gt 0 ]]

# What a killed server leaves can be removed, and the drive used again.
flashrig fair up --weights "$(seq -s, 32)" --depth 8 --scheduler locked /dev/nvme0n1 >/tmp/paths
expect "flow 0" head -c 6 /dev/ublkb0
expect 32 stats '.flows | length'
kill -KILL "$(pgrep -f "^[^ ]*flashrig fair up")"
while [[ -e /dev/ublkb31 ]]; do sleep 0.1; done
flashrig fair down /dev/ublkb31
expect "" ls /sys/class/ublk-char
no_kernel_warnings ublkb
