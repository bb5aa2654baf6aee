# shellcheck shell=bash
# Functions for the experiment's guest. The plan follows them. Each flow is a cgroup.

CGROUPS=/sys/fs/cgroup
echo +io >$CGROUPS/cgroup.subtree_control
mkdir $CGROUPS/flow{0,1}
devices=(/dev/nvme0n1 /dev/nvme0n1)

# up OPTION...: puts MQFQ before the drive.
up() {
    local paths
    paths=$(flashrig fair up --weights 1,1 "$@" /dev/ng0n1)
    mapfile -t devices <<<"$paths"
}

# probed: the same, and prints what the probe finds.
probed() {
    up
    flashrig fair stats "${devices[0]}" | jq -c .settings | tee /tmp/settings
}

# unsheltered: the same again, but for the shelter.
unsheltered() {
    up --depth "$(jq -r '.depth | "\(.requests),\(.bytes)"' /tmp/settings)" \
        --threshold "$(jq .threshold_bytes /tmp/settings)"
}

down() {
    flashrig fair down "${devices[0]}"
    devices=(/dev/nvme0n1 /dev/nvme0n1)
}

use_bfq() {
    modprobe bfq
    echo bfq >/sys/block/nvme0n1/queue/scheduler
    # Or it would favour whichever job has just started.
    echo 0 >/sys/block/nvme0n1/queue/iosched/low_latency
}

# Each of these takes FLOW WEIGHT.
weigh_none() { :; }
weigh_mqfq() { flashrig fair weight "${devices[$1]}" "$2"; }
weigh_firmware() { flashrig fair weight /dev/nvme0 "$2" --cgroup "$CGROUPS/flow$1"; }
weigh_bfq() { echo $(($2 * 100)) >"$CGROUPS/flow$1/io.bfq.weight"; }

# measure MILLISECONDS SEED FLOW:CPU:KIB:IODEPTH...: runs a job of fio for each, and prints the
# bytes a second of each flow. Jobs start one after another, so they first run untimed.
measure() {
    local job flow cpu kib iodepth jobs=()
    for job in "${@:3}"; do
        IFS=: read -r flow cpu kib iodepth <<<"$job"
        jobs+=(--name="$flow" --filename="${devices[flow]}" --cgroup="flow$flow" --cpus_allowed="$cpu"
            --bs="${kib}k" --iodepth="$iodepth" --randseed=$(($2 * 16 + cpu + 1)))
    done
    fio --output-format=json --rw=randread --direct=1 --ioengine=libaio --norandommap --gtod_reduce=1 --time_based \
        --ramp_time=10ms --runtime="$1ms" --cgroup_nodelete=1 "${jobs[@]}" |
        jq -c '.jobs | group_by(.jobname) | map(map(.read.bw_bytes) | add)'
}
