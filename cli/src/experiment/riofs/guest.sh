# shellcheck shell=bash
# Functions for the experiment's guest. Each figure is a line: system, workload, threads, value.

drive=/dev/nvme0n1

# append MILLISECONDS THREADS...: one group of jobs after another, each job with a file of its own.
append() {
    local threads jobs=()
    for threads in "${@:2}"; do jobs+=(--name="$threads" --numjobs="$threads" --stonewall); done
    fio --output-format=json --directory=/mnt --thread --group_reporting --rw=write --bs=4k --fsync=1 \
        --size=32m --create_on_open=1 --fallocate=none --ramp_time=10ms --runtime="$1"ms "${jobs[@]}" |
        jq -r '.jobs[] | "append \(.jobname) \(.write.iops)",
            "fsync_mean \(.jobname) \(.sync.lat_ns.mean / 1000)",
            "fsync_p99 \(.jobname) \(.sync.lat_ns.percentile."99.000000" / 1000)"'
}

# mail MILLISECONDS SEED THREADS...
mail() {
    local threads rate
    for threads in "${@:3}"; do
        rate=$(flashrig riofs load mail /mnt/mail "$threads" "$1" "$2")
        echo "mail $threads $rate"
    done
}

# fillsync WRITES SEED THREADS...: so many writes in each thread.
fillsync() {
    local threads
    for threads in "${@:3}"; do
        db_bench --db=/mnt/db --benchmarks=fillsync --writes="$1" --seed=$(($2 + 1)) \
            --threads="$threads" --key_size=16 --value_size=1024 --compression_type=none 2>/dev/null |
            sed -nE "s|^fillsync .* ([0-9]+) ops/sec.*|fillsync $threads \1|p"
    done
}

# measure SYSTEM: runs `workloads`, which the plan defines, on a new file system.
measure() {
    if [[ $1 == ext4 ]]; then
        blkdiscard -f $drive 2>/dev/null
        mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 $drive
        mount -o noatime $drive /mnt
    else
        flashrig riofs mkfs --force $drive
        flashrig riofs mount --order "$1" $drive /mnt
    fi
    {
        echo "statfs 1 $(flashrig riofs load statfs /mnt)"
        workloads
    } | sed "s/^/$1 /"
    umount /mnt
    [[ $1 == ext4 ]] || flashrig riofs check $drive >/dev/null
}
