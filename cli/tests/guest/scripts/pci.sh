# shellcheck shell=bash
# The bits of the configuration space that stop the function, under Linux's driver with one CPU.
function=$(basename "$(readlink /sys/class/nvme/nvme0/device)")
mapfile -t bars < <(cut -d' ' -f1 "/sys/bus/pci/devices/$function/resource")
configure() { setpci -s "$function" "$@"; }
word() { busybox devmem $((bars[$1] + $2)) 32; }
head -c 4096 /dev/urandom >data
dd if=data of=/dev/nvme0n1 bs=4k oflag=direct status=none

# read_across TAKE GIVE COMMAND...: a read ends only after the second of two writes to the space.
read_across() {
    rm -f back
    configure "$1"
    dd if=/dev/nvme0n1 of=back bs=4k count=1 iflag=direct status=none &
    until grep -q '^ *1 ' /sys/block/nvme0n1/inflight || [[ -s back ]]; do sleep 0.01; done
    sleep 0.2
    [[ ! -s back ]]
    "${@:3}"
    configure "$2"
    wait $!
    cmp data back
}
# Without the bus the command is not even fetched, so no interrupt is pending.
read_across COMMAND=0:4 COMMAND=4:4 expect 0x00000000 word 4 0x2000
vector_1_is_pending() { until [[ $(word 4 0x2000) == 0x00000002 ]]; do sleep 0.01; done; }
read_across CAP_MSIX+2.w=4000:4000 CAP_MSIX+2.w=0:4000 vector_1_is_pending
expect 0x00000000 word 4 0x2000

for bits in 'COMMAND=0:2 COMMAND=2:2' 'CAP_PM+4.b=3:3 CAP_PM+4.b=0:3'; do
    configure "${bits% *}"
    [[ $(word 0 8) != 0x00010400 ]]
    configure "${bits#* }"
    expect 0x00010400 word 0 8
done
dd if=/dev/nvme0n1 bs=4k count=1 iflag=direct status=none | cmp - data
no_kernel_warnings
