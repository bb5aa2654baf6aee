# shellcheck shell=bash
# Functions for the experiment's guest. The plan follows them, and fio calls some through `probe`.

# tune ID=VALUE...: sets feature D1h on every vector.
tune() {
    local pair
    for pair; do
        nvme set-feature /dev/nvme0 -f 0xd1 --value=$((${pair%=*} << 16 | 0xffff)) --cdw12="${pair#*=}" >/dev/null
    done
}

# The time, the CPU's idle time, its interrupts from the drive, and the reads that it has completed.
snapshot() {
    grep -hE '^now at|(idle|iowait)_sleeptime|nvme0q1$|^( *[0-9]+){11}' \
        /proc/timer_list /proc/interrupts /sys/block/nvme0n1/stat
}

# sample RUN: takes two snapshots while a run is under way, so that fio's start is in neither.
sample() {
    sleep 0.035
    snapshot >"/tmp/$1.before"
    sleep 0.06
    snapshot >"/tmp/$1.after"
}

# probe RUN ID=VALUE...
probe() {
    tune "${@:2}"
    chrt --fifo 1 bash -c "sample $1" &
}

# load_database KEYS: compacted, so that no get is answered from memory.
load_database() {
    mkfs.ext4 -q /dev/nvme0n1
    mount /dev/nvme0n1 /mnt
    db_bench --db=/mnt/db --benchmarks=fillseq,compact --num="$1" --value_size=1024 \
        --compression_type=none >/dev/null 2>&1
    dd if=/dev/zero of=/mnt/other bs=1M count=32 oflag=direct status=none
    sync
}

# read_database KEYS READS HINT: random gets, beside a reader whose reads have that hint.
read_database() {
    local before now
    read -r before _ </sys/block/nvme0n1/stat
    fio --name=reader --filename=/mnt/other --direct=1 --bs=16k --time_based --runtime=1h \
        --prioclass=2 --priohint="$3" --thread >/dev/null 2>&1 &
    until read -r now _ </sys/block/nvme0n1/stat && ((now > before + 200)); do sleep 0.005; done
    db_bench --db=/mnt/db --benchmarks=readrandom --use_existing_db --readonly --num="$1" --reads="$2" \
        --use_direct_reads --cache_size=0 2>/dev/null | grep "^readrandom.*($2 of $2 found)"
    kill -KILL $!
    wait $! 2>/dev/null || true
}
