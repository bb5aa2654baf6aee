# shellcheck shell=bash
# One drive in steady state, whose erases take seconds.
flagged() { nvme io-passthru /dev/ng0n1 -n 1 --opcode=2 -r -l 4096 --cdw10=$(($1 * 8)) --cdw12=7 --cdw13=0x400; }
set_feature() { nvme admin-passthru /dev/nvme0 --opcode=9 --cdw10="$1" --cdw11="$2" --cdw12="$3" >&2; }
window() { nvme predictable-lat-log /dev/nvme0 -i 1 -o json | jq .status; }
overwrite() { fio --name=w --filename=/dev/nvme0n1 --direct=1 --rw=randwrite --number_ios="$1" >/dev/null; }

for page in 1 2 3 4; do flagged $page >/dev/null 2>&1; done

# In a deterministic window, writes start no collection. When it ends, they do.
nvme id-ctrl /dev/nvme0 -o json | jq -e '.ctratt == 60 and .nsetidmax == 1' >&2
nvme id-nvmset /dev/nvme0 -i 1 -o json | jq -e '.nid == 1' >&2
head -c 512 /dev/zero >thresholds
nvme set-feature /dev/nvme0 -f 0x13 --value 1 --cdw12 1 -l 512 -d thresholds >&2
expect 2 window
set_feature 0x14 1 1
overwrite 200
expect 1 window
for page in 1 2 3 4; do flagged $page >/dev/null 2>&1; done
flashrig stats /dev/nvme0 | jq -e '.drives[0] | .gc_seconds == 0 and .fast_failed_reads == 0' >&2
set_feature 0x14 1 2
for page in {1..20}; do flagged "$page" >/dev/null 2>answer || break; done
grep 0x47c0 answer >&2
