# shellcheck shell=bash
# Shares by weight and by size, from the scheduler in the guest and from the one in the drive.

cd /sys/fs/cgroup || exit
mkdir a b
if flashrig fair weight /dev/nvme0 300 --cgroup b 2>/tmp/said; then exit 1; fi
grep -q subtree_control /tmp/said
echo +io >cgroup.subtree_control

# ratio WANTED DEVICE DEVICE SIZE: the second job's bytes over the first's are within a tenth of it.
ratio() {
    local got
    got=$(fio --output-format=json --direct=1 --ioengine=libaio --iodepth=128 --rw=randread \
        --time_based --ramp_time=1 --runtime=4 --cgroup_nodelete=1 \
        --name=a --cgroup=a --cpus_allowed=0 --filename="$2" \
        --name=b --cgroup=b --cpus_allowed=1 --filename="$3" --bs="$4" |
        jq '.jobs | .[1].read.bw_bytes / .[0].read.bw_bytes')
    echo "wanted $1, got $got" >&2
    expect true jq -n "$got / $1 - 1 | fabs < 0.1"
}

flashrig fair up --weights 1,3 /dev/ng0n1 >/dev/null 2>/tmp/said
grep -q "cannot probe" /tmp/said
flashrig fair down /dev/ublkb0

flashrig fair up --weights 5,1 --depth 8 /dev/ng0n1 >/dev/null
flashrig fair weight /dev/ublkb1 15
ratio 3 /dev/ublkb0 /dev/ublkb1 16k
flashrig fair down /dev/ublkb0

# With no scheduler it would be 4.
flashrig fair weight /dev/nvme0 200 --cgroup b
ratio 2 /dev/nvme0n1 /dev/nvme0n1 16k
no_kernel_warnings
