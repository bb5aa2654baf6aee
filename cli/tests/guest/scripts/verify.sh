# shellcheck shell=bash
drive=${DRIVE:-/dev/nvme0n1}
verified --filename="$drive" --loops="${LOOPS:-4}" --bssplit=512/10:1536/10:4k/30:20k/25:128k/20:1m/5

# The checker can fail: one sector is cleared behind its back.
verified --filename="$drive" --size=1m
blkdiscard --force --zeroout --offset=$((99 * 512)) --length=512 "$drive"
if verified --filename="$drive" --size=1m --verify_only 2>/dev/null; then exit 1; fi
no_kernel_warnings
