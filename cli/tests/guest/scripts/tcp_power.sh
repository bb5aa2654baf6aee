# shellcheck shell=bash
umount /mnt
verified --filename=/dev/nvme0n1 --size=1m --end_fsync=1
echo "cut the power"
until dmesg | grep 'nvme0: Successfully reconnected'; do sleep 0.2; done
verified --filename=/dev/nvme0n1 --size=1m --verify_only
