# shellcheck shell=bash
function=$(basename "$(readlink /sys/class/nvme/nvme0/device)")
find_drive() {
    until drive=$(compgen -G '/dev/nvme*n1'); do sleep 0.01; done
}
writes() { awk '{print $5}' "/sys/block/${drive#/dev/}/stat"; }
await_load() {
    local before
    before=$(writes)
    until (($(writes) > before + 20)); do sleep 0.01; done
}
rounds=$(seq "${ROUNDS:-20}")
find_drive
head -c 16m /dev/urandom >data
dd if=data of="$drive" bs=1M oflag=direct status=none

# A reset is invisible to a running job, which checks what it writes as it goes.
verified --filename="$drive" --offset=16m --bsrange=512-64k --verify_backlog=64 \
    --time_based --runtime=500 --output=report --output-format=json &
for _ in $rounds; do
    await_load
    nvme reset /dev/nvme0
done
await_load
pkill -INT -xo fio
wait || true
expect 0 sh -c "sed -n '/^{/,\$p' report | jq '.jobs[0].error'"
no_kernel_warnings 'resetting controller'

# Unbinding ends the job in flight with errors, but keeps every write that had completed.
for round in $rounds; do
    dd if=/dev/zero of="$drive" bs=256k seek=128 oflag=direct status=none 2>/dev/null &
    await_load
    echo "round $round" | dd of="$drive" bs=512 seek=$((32768 + round)) conv=sync oflag=direct status=none
    echo "$function" >/sys/bus/pci/drivers/nvme/unbind
    wait
    ((round % 2)) || echo 1 >"/sys/bus/pci/devices/$function/reset"
    echo "$function" >/sys/bus/pci/drivers/nvme/bind
    find_drive
done
cmp -n 16777216 data "$drive"
expect "$(seq -f 'round %g' "$round")" \
    sh -c "dd if=$drive skip=32769 count=$round status=none | tr -d '\\0'"
no_kernel_warnings 'resetting controller|I/O error'
