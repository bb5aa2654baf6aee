# shellcheck shell=bash
# Runs before each script in the guest.
set -euo pipefail
trap 'echo "failed: $BASH_COMMAND" >&2' ERR

# expect VALUE COMMAND...
expect() {
    local got
    got=$("${@:2}")
    [[ $got == "$1" ]] || { echo "${*:2} gave '$got', not '$1'" >&2 && return 1; }
}

# no_kernel_warnings [EXPECTED]
no_kernel_warnings() {
    ! dmesg --level=warn,err,crit,alert,emerg | grep -Ei 'nvme|I/O error|ext4|md/raid|lockup|stall' |
        grep -Ev "${1:-^$}" >&2
}

# verified FIO_OPTION...
verified() {
    fio --name=verified --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite --verify=crc32c \
        --verify_fatal=1 --verify_state_save=0 "$@" >&2
}
