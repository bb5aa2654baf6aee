# shellcheck shell=bash
# The host kills the firmware of vda and stops that of vdb, and then ends this load.
until [[ -e /dev/vdb ]]; do sleep 0.1; done
for disk in vda vdb; do
    verified --filename=/dev/$disk --bsrange=512-64k --verify_backlog=64 --time_based --runtime=500 \
        --output=$disk.json --output-format=json &
done
requests() { awk '{print $1 + $5}' "/sys/block/$1/stat"; }
round=0
until [[ -e /share/done ]]; do
    for disk in vda vdb; do
        before=$(requests $disk)
        until (($(requests $disk) > before + 300)); do sleep 0.05; done
    done
    echo "round $((++round))"
done
pkill -INT -P "$(jobs -p | paste -sd,)" -x fio
wait
for disk in vda vdb; do
    expect 0 sh -c "sed -n '/^{/,\$p' $disk.json | jq '.jobs[0].error'"
done
no_kernel_warnings
