# shellcheck shell=bash
verified --filename=/dev/nvme0n1 --loops=4 --bssplit=512/10:1536/10:4k/30:20k/25:128k/20:1m/5

# The checker can fail: one sector is cleared behind its back.
verified --filename=/dev/nvme0n1 --size=1m
nvme write-zeroes /dev/nvme0n1 -s 99 -c 0
if verified --filename=/dev/nvme0n1 --size=1m --verify_only 2>/dev/null; then exit 1; fi
no_kernel_warnings
