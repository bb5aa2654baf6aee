#!/bin/bash
# Usage: demo.sh BINARY. Runs one fio job in a guest, on a fresh drive and on one in steady state.
set -euo pipefail
flashrig=$1

# measure STATE
measure() {
    "$flashrig" run --clock virtual --timeout 5m --capacity 1GiB --set geometry.pages=64 \
        --precondition "$1" -- \
        fio --name=demo --filename=/dev/nvme0n1 --direct=1 --ioengine=libaio --norandommap \
        --rw=randrw --rwmixread=70 --bs=4k --iodepth=16 --io_size=72m --percentile_list=50:99:99.9 |
        grep -E --line-buffered 'IOPS=|percentiles|th=\['
}

echo "== fio in a guest, 70% random reads and 30% writes, on a drive that was written once"
measure fill
echo
echo "== The same job on a drive in steady state, which must collect garbage for each write"
measure steady
echo
echo "Reads now wait behind garbage collection. docs/tutorial.md goes on from here."
