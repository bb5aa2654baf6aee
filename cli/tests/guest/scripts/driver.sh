# shellcheck shell=bash
drive=/dev/nvme0n1

# refused CAUSE ARGUMENT...
refused() {
    local status=0
    flashrig driver "${@:2}" 2>refusal || status=$?
    [[ $status == 2 && $(<refusal) == *"$1"* ]] || { cat refusal >&2 && return 1; }
}
page() { dd if="$1" bs=4k skip="$2" count=1 iflag=direct status=none | tr -d '\0' | wc -c; }

# The file system leaves the last 32 MiB to fio.
mkfs.ext4 -qF -E lazy_itable_init=1,lazy_journal_init=1,nodiscard $drive 96M
mount -o noinit_itable $drive /mnt
refused 'mounted or in use' up $drive
umount /mnt
# shellcheck disable=SC2094 # It is only held open.
refused 'in use by' up $drive 3<$drive

for wait in poll interrupt pointer; do
    device=$(flashrig driver up --wait $wait --iodepth 8 $drive)
    [[ ! -e $drive ]]
    verified --filename="$device" --offset=96m --size=4m --bsrange=4k-256k --fsync=16
    mount -o noinit_itable "$device" /mnt
    db_bench --db=/mnt/db --benchmarks=fillseq,flush,readrandom --num=300 --use_direct_reads \
        --use_direct_io_for_flush_and_compaction --write_buffer_size=1000000 >rocks 2>&1
    grep -q '(300 of 300 found)' rocks
    [[ $wait != poll ]] || refused 'mounted or in use' down "$device"
    umount /mnt
    [[ $wait == pointer ]] || expect $drive flashrig driver down "$device"
done

# With FUA; then one page is discarded and the next zeroed.
yes | dd of="$device" bs=12k seek=10000 count=1 iflag=fullblock oflag=direct,dsync status=none || [[ $? == 141 ]]
blkdiscard -f --offset $((30000 * 4096)) --length 4096 "$device" 2>/dev/null
blkdiscard -f --zeroout --offset $((30001 * 4096)) --length 4096 "$device" 2>/dev/null

# A server that is killed leaves nothing that `down` cannot mend.
kill -KILL "$(pgrep -f '^[^ ]*flashrig driver up')"
expect $drive flashrig driver down "$device"
[[ ! -e $device ]]
expect '0 0 4096' echo "$(page $drive 30000) $(page $drive 30001) $(page $drive 30002)"
e2fsck -fn $drive >&2

flashrig driver bench $drive --iodepth 16 --runtime 200ms --json >runs
jq -es 'map(.errors) == [0, 0, 0] and all(.reads > 16) and .[0].interrupts == 0 and
    .[1].interrupts > 0 and .[2].batch == 8 and .[2].interrupts_per_io <= 0.14' runs >&2
[[ -b $drive ]]

address=$(</sys/class/nvme/nvme0/address)
for signal in TERM KILL; do
    flashrig driver bench $drive --wait pointer --runtime 1000s >started &
    until [[ -s started ]]; do sleep 0.1; done
    kill -$signal $!
    wait $! && exit 1
    [[ $signal == TERM ]] || expect $drive flashrig driver down "$address"
    [[ -b $drive ]]
    rm started
done
no_kernel_warnings
