# shellcheck shell=bash
# Shares by weight and by size, from the scheduler in the guest and from the one in the drive.

cd /sys/fs/cgroup || exit
mkdir a b
if flashrig fair weight /dev/nvme0 300 --cgroup b 2>/tmp/said; then exit 1; fi
grep -q subtree_control /tmp/said
echo +io >cgroup.subtree_control

# The bytes that a cgroup has asked to read.
asked() { awk '{ sub("rbytes=", "", $2); sum += $2 } END { printf "%d", sum }' "$1/io.stat"; }

# asks BYTES: waits until b has asked for so many more, and sets a and b.
asks() {
    local goal=$(($(asked b) + $1))
    until a=$(asked a) b=$(asked b) && ((b > goal)); do sleep 0.2; done
}

# ratio WANTED DEVICE DEVICE: bytes in reads of 16 KiB over those in 4 KiB are within a tenth of it.
ratio() {
    local a b a_before b_before
    fio --direct=1 --ioengine=libaio --iodepth=128 --rw=randread --time_based --runtime=1h \
        --cgroup_nodelete=1 --name=a --cgroup=a --cpus_allowed=0 --filename="$2" \
        --name=b --cgroup=b --cpus_allowed=1 --filename="$3" --bs=16k >/dev/null &
    asks $((8 << 20))
    a_before=$a b_before=$b
    asks $((40 << 20))
    kill $!
    wait $! || true
    echo "wanted $1, got $((b - b_before)) over $((a - a_before))" >&2
    expect true jq -n "($b - $b_before) / ($a - $a_before) / $1 - 1 | fabs < 0.1"
}

flashrig fair up --weights 1,3 /dev/ng0n1 >/dev/null 2>/tmp/said
grep -q "cannot probe" /tmp/said
flashrig fair down /dev/ublkb0

flashrig fair up --weights 5,1 --depth 8 /dev/ng0n1 >/dev/null
flashrig fair weight /dev/ublkb1 15
ratio 3 /dev/ublkb0 /dev/ublkb1
flashrig fair down /dev/ublkb0

# With no scheduler it would be 4.
flashrig fair weight /dev/nvme0 200 --cgroup b
ratio 2 /dev/nvme0n1 /dev/nvme0n1
no_kernel_warnings
