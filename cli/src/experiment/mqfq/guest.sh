# shellcheck shell=bash
# Functions for the experiment's guest. The plan follows them. Each flow is a cgroup.

WARMING=0.1
CGROUPS=/sys/fs/cgroup
echo +io >$CGROUPS/cgroup.subtree_control
mkdir $CGROUPS/flow{0,1}
devices=(/dev/nvme0n1 /dev/nvme0n1)

# Puts MQFQ before the drive, and prints what its probe has found.
use_mqfq() {
    local paths
    paths=$(flashrig fair up --weights 1,1 /dev/ng0n1)
    mapfile -t devices <<<"$paths"
    flashrig fair stats "${devices[0]}" | jq -c .settings
}

use_none() { echo none >/sys/block/nvme0n1/queue/scheduler; }
use_firmware() { use_none; }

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

# Sets `now` to the microseconds, and `bytes` to what each flow has asked to read so far.
look() {
    local flow counter
    now=${EPOCHREALTIME/./} bytes=(0 0)
    for flow in 0 1; do
        while read -r _ counter _; do
            [[ $counter != rbytes=* ]] || bytes[flow]=$((bytes[flow] + ${counter#*=}))
        done <"$CGROUPS/flow$flow/io.stat"
    done
}

# measure SECONDS SEED FLOW:CPU:KIB:IODEPTH...: runs a job of fio for each, and prints each flow's
# bytes a second. fio's own figures would count the times when only some jobs run.
measure() {
    local job flow cpu kib iodepth jobs=() now bytes start before fio
    for job in "${@:3}"; do
        IFS=: read -r flow cpu kib iodepth <<<"$job"
        jobs+=(--name="$flow" --filename="${devices[flow]}" --cgroup="flow$flow" --cpus_allowed="$cpu"
            --bs="${kib}k" --iodepth="$iodepth" --randseed=$(($2 * 16 + cpu + 1)))
    done
    look
    before=("${bytes[@]}")
    fio --rw=randread --direct=1 --ioengine=libaio --norandommap --gtod_reduce=1 --time_based \
        --runtime=1h --cgroup_nodelete=1 "${jobs[@]}" >/dev/null &
    fio=$!
    while look && ((bytes[0] == before[0] || bytes[flow] == before[flow])); do
        kill -0 $fio
        sleep 0.01
    done
    sleep "$WARMING"
    look
    start=$now before=("${bytes[@]}")
    sleep "$1"
    look
    jq -nc "[$((bytes[0] - before[0])), $((bytes[1] - before[1]))][:$flow + 1] | map(. * 1e6 / $((now - start)))"
    kill $fio
    wait $fio || true
}
