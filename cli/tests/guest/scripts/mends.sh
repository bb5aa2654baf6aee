# shellcheck shell=bash

# advises TEXT ARGUMENT...
advises() {
    ! flashrig "${@:2}" 2>advice >/dev/null && [[ $(<advice) == *"$1"* ]] && return
    echo "flashrig ${*:2} said: $(<advice)" >&2
    return 1
}

# Each of two CPUs issues half of the requests, so either file alone would give the wrong count.
mountpoint -q /sys/kernel/debug || mount -t debugfs none /sys/kernel/debug
blktrace -d /dev/nvme0n1 -o run >&2 &
until [[ -e run.blktrace.1 && -e /sys/kernel/debug/block/nvme0n1/dropped ]]; do sleep 0.1; done
sleep 0.5
for cpu in 0 1; do
    taskset -c $cpu dd if=/dev/zero of=/dev/nvme0n1 bs=8k count=50 oflag=direct status=none
done
kill -INT $!
wait $!
blkparse -i run >text
tar -czf run.tgz run.blktrace.*
counts() { flashrig replay --json --no-data "$1" | jq -c '[.reads, .writes, .drive_seconds]'; }
[[ $(counts text) == *,100,* ]]
for trace in run.blktrace.1 run.tgz; do expect "$(counts text)" counts $trace; done

advises 'such as /dev/nvme0n1' replay run --device /dev/ng1n1
advises 'leave out --clock' replay run --device /dev/nvme1n1 --clock virtual
flashrig replay run --device /dev/nvme1n1 >&2

advises 'such as /dev/nvme0' stats /dev/null
flashrig stats /dev/nvme0 >/dev/null

drives=(/dev/ng0n1 /dev/ng1n1 /dev/ng2n1)
mkfs.ext4 -qF /dev/nvme2n1
advises 'such as /dev/ng0n1' array up /dev/null "${drives[@]:1}"
advises 'erase it with blkdiscard, or give --force' array up "${drives[@]}"
for n in 0 1 2; do blkdiscard -f /dev/nvme${n}n1 2>/dev/null; done
flashrig array down "$(flashrig array up "${drives[@]}")"
advises 'erase each with blkdiscard' array up --chunk 64k "${drives[@]}"
for n in 0 1 2; do blkdiscard -f /dev/nvme${n}n1 2>/dev/null; done
flashrig array down "$(flashrig array up --chunk 64k "${drives[@]}")"
mkfs.ext4 -qF /dev/nvme0n1
mkfs.ext4 -qF /dev/nvme1n1
mkfs.ext4 -qF /dev/nvme2n1
flashrig array down "$(flashrig array up --force "${drives[@]}")"

advises 'flashrig ordered format' ordered recover "${drives[@]}"
advises '--force overwrites it' ordered format "${drives[@]}"
flashrig ordered format --force "${drives[@]}" >&2
flashrig ordered recover "${drives[@]}" >&2
