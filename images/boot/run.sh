#!/bin/bash
# Process 1 of the guest: prepares the devices, runs the job's command and powers off.
#
# It talks to the host over four virtio ports: 1 is control, and 2 to 4 carry the command's
# standard streams. Control messages are lines.
#   to the host:    ready | failed | exit STATUS     (lines that start with "| " explain a failure)
#   from the host:  size ROWS COLUMNS | hangup
# Starting a program is slow under emulation, so this script keeps to builtins where it can.

export PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin HOME=/root USER=root LOGNAME=root
export SHELL=/bin/bash
run=/run/flashrig

declare -a command modules setup devices tool_names tool_files
declare share own_kernel own_modules own_root stdin end_mark device_timeout_us
# shellcheck source=/dev/null
. $run/job

# nap SECONDS
nap() { read -rt "$1" <>$run/never || true; }

fail() {
    {
        printf '| %s\n' "$@"
        printf "| The kernel log ends:\n"
        dmesg | tail -n 20 | sed 's/^/|   /'
        echo failed
    } >&"$control"
    exec busybox poweroff -f
}

# try DESCRIPTION COMMAND...
try() {
    local lines
    "${@:2}" >$run/log 2>&1 && return
    mapfile -t lines <$run/log
    fail "could not $1" "${lines[@]}"
}

# wait_for PATH: also offered to the job's set-up lines.
wait_for() {
    local deadline=$((${EPOCHREALTIME/./} + device_timeout_us))
    until [[ -e $1 ]]; do
        ((${EPOCHREALTIME/./} < deadline)) || return 1
        nap 0.002
    done
}

# open_port VARIABLE NUMBER
open_port() {
    local port fd
    until port=(/dev/vport*p"$2") && [[ -c ${port[0]} ]]; do nap 0.001; done
    exec {fd}<>"${port[0]}"
    printf -v "$1" %s "$fd"
}

# Closes the ports, which the job must not inherit.
close_ports() { exec {control}>&- {port_in}>&- {port_out}>&- {port_err}>&-; }

# The nvme driver probes its controllers in parallel and numbers them as they come. Binding them
# one by one numbers them by PCI slot.
load_modules() {
    local device
    echo 0 >/sys/bus/pci/drivers_autoprobe
    # Without its modules, nothing tells modprobe what a kernel has built in.
    [[ $own_kernel && ! $own_modules ]] || modprobe -a configfs "${modules[@]}" || return
    # Debian's kernel has it built in, and another may go without /dev/disk.
    [[ $own_modules ]] && modprobe -q fuse
    echo 1 >/sys/bus/pci/drivers_autoprobe
    for device in /sys/bus/pci/devices/*; do
        [[ -e $device/driver ]] || echo "${device##*/}" >/sys/bus/pci/drivers_probe
    done
    busybox mount -t configfs configfs /sys/kernel/config || [[ $own_kernel ]]
}

# mount_9p TAG DIRECTORY OPTIONS
mount_9p() { busybox mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$3" "$1" "$2"; }

# add_tool TAG NAME FILE: 9p exports whole directories, of which only the one file stays mounted.
add_tool() {
    mount_9p "$1" /mnt ro,cache=loose && : >"/usr/local/bin/$2" &&
        busybox mount -o bind "/mnt/$3" "/usr/local/bin/$2" && busybox umount /mnt
}

mount_modules() {
    local dir
    dir=/usr/lib/modules/$(</proc/sys/kernel/osrelease)
    mkdir -p "$dir" && mount_9p modules "$dir" ro,cache=loose
}

# Mounts the file system of the user's disk that has a shell, and lends it what the guest has.
mount_own_root() {
    local part dir tool
    mkdir "$own_root" && echo "0 1 0" >/sys/class/scsi_host/host0/scan && wait_for /dev/sdb || return
    # Opening it waits for its partitions.
    : </dev/sdb
    for part in /dev/sdb*; do
        mount "$part" "$own_root" 2>/dev/null || continue
        unshare --root="$own_root" /bin/sh -c : 2>/dev/null && break
        umount "$own_root"
    done
    mountpoint -q "$own_root" || { echo "it has no file system with a /bin/sh" && return 1; }
    for dir in /dev /proc /sys /run /usr/lib/modules ${share:+"$share"}; do
        mkdir -p "$own_root$dir" && mount --rbind "$dir" "$own_root$dir" || return
    done
    mkdir -p "$own_root"/{root,usr/local/bin}
    for tool in "${tool_names[@]/#//usr/local/bin/}"; do
        : >"$own_root$tool" && mount --bind "$tool" "$own_root$tool" || return
    done
}

start_links() (
    close_ports
    exec perl $run/links.pl
)

run_setup() (
    close_ports
    export -f wait_for nap
    export run device_timeout_us
    exec bash -ec "$1"
)

# relay FROM TO: a port can be opened only once, so the command gets pipes, which /dev/stdout can
# reopen. The name keeps "pkill cat" away.
relay() {
    (exec -a flashrig-relay /usr/lib/flashrig/relay <&"$1" >&"$2") &
}

obey_host() {
    local verb rows columns
    while read -r verb rows columns; do
        case $verb in
        size)
            echo "rows $rows columns $columns" >$run/size
            [[ -s $run/tty ]] && stty -F "$(<$run/tty)" rows "$rows" columns "$columns"
            ;;
        hangup)
            kill -PIPE -- "-$(<$run/pid)"
            nap 0.5
            kill -KILL -- "-$(<$run/pid)"
            ;;
        esac
    done
}

run_command() (
    echo $BASHPID >$run/pid
    exec <"$input" >$run/stdout 2>$run/stderr {pipe_out}>&- {pipe_err}>&-
    close_ports
    cd "${share:-/root}" || exit
    if [[ $own_root ]]; then
        command=(env PATH="$PATH:/sbin:/bin" unshare --root="$own_root" --wd="$PWD" -- "${command[@]}")
    elif [[ ${command[0]} != */* ]] && ! type -P -- "${command[0]}" >/dev/null; then
        echo "flashrig: ${command[0]}: command not found in the guest" >&2
        exit 127
    fi
    unset OLDPWD
    LANG=C.UTF-8 exec setsid -- "${command[@]}"
)

# finish_stream PIPE PORT RELAY_PID: a background process may hold the pipe open for ever, so the
# end is marked in the stream. The host answers once it has all that came before the mark.
finish_stream() {
    kill -0 "$3" || relay "$1" "$2"
    printf %s "$end_mark" >&"$1"
    read -r <&"$2"
}

unmount_drives() {
    local mounts i source dir type
    mapfile -t mounts </proc/mounts
    for ((i = ${#mounts[@]} - 1; i >= 0; i--)); do
        read -r source dir type _ <<<"${mounts[i]}"
        printf -v dir %b "${dir//\\/\\0}"
        # umount does not wait for a FUSE server.
        [[ $type == fuse.riofs ]] && sync "$dir"
        [[ $source == /dev/* && $source != /dev/sd* ]] && umount -r "$dir"
    done
}

declare control port_in port_out port_err
open_port control 1
open_port port_in 2
open_port port_out 3
open_port port_err 4

echo "flashrig: loading drivers"
[[ $own_modules ]] && try "mount the kernel's modules" mount_modules
try "load the kernel modules" load_modules
try "make the links in /dev" start_links
[[ $share ]] && try "mount $share" mount_9p share "$share" cache=mmap
for i in "${!tool_names[@]}"; do
    try "add ${tool_names[i]}" add_tool "tool$i" "${tool_names[i]}" "${tool_files[i]}"
done
[[ $own_root ]] && try "mount the disk image" mount_own_root
for line in "${setup[@]}"; do
    echo "flashrig: running $line"
    try "run the set-up line: $line" run_setup "$line"
done
for device in "${devices[@]}"; do
    echo "flashrig: waiting for $device"
    wait_for "$device" || fail "$device did not appear"
done

exec {pipe_out}<>$run/stdout {pipe_err}<>$run/stderr
relay "$pipe_out" "$port_out"
relay_out=$!
relay "$pipe_err" "$port_err"
relay_err=$!
input=/dev/null
if [[ $stdin ]]; then
    # This write waits until the port is connected; a read before that would look like the end.
    echo >&"$port_in"
    input=$run/stdin
    (exec -a flashrig-relay /usr/lib/flashrig/relay <&"$port_in" >$input) &
fi
echo ready >&"$control"
obey_host <&"$control" &

run_command
status=$?

finish_stream "$pipe_out" "$port_out" "$relay_out"
finish_stream "$pipe_err" "$port_err" "$relay_err"
echo "exit $status" >&"$control"
unmount_drives
exec busybox poweroff -f
