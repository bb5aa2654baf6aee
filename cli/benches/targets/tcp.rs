//! NVMe/TCP beside the kernel's own target. Both run inside one guest, and take turns.

use std::fs;

use serde_json::Value;

use crate::common::*;
use crate::{median, show};

const TARGETS: &str = r#"
set -e
modprobe -a nvme-tcp nvmet-tcp
modprobe null_blk gb=4 irqmode=0
cd /sys/kernel/config/nvmet
name=nqn.2014-08.org.example:null
mkdir subsystems/$name subsystems/$name/namespaces/1 ports/1
echo 1 >subsystems/$name/attr_allow_any_host
echo /dev/nullb0 >subsystems/$name/namespaces/1/device_path
echo 1 >subsystems/$name/namespaces/1/enable
for setting in trtype=tcp adrfam=ipv4 traddr=127.0.0.1 trsvcid=4421; do
    echo ${setting#*=} >ports/1/addr_${setting%=*}
done
ln -s $PWD/subsystems/$name ports/1/subsystems/
cd
cp /share/flashrig .
./flashrig serve --tcp 4420 --profile ram --capacity 256MiB --precondition fill >connect &
until [ -s connect ]; do kill -0 $!; sleep 0.1; done
sh connect >&2
nvme connect -t tcp -a 127.0.0.1 -s 4421 -n $name >&2
until [ -e /dev/nvme1n1 -a -e /dev/nvme2n1 ]; do sleep 0.1; done
"#;

pub(crate) fn compare() {
    const ROUNDS: usize = 5;
    let share = tempfile::tempdir().unwrap();
    fs::copy(flashrig("").get_program(), share.path().join("flashrig")).unwrap();
    for cpus in [1, 2] {
        let mut script = format!("{TARGETS} fio --rw=randread --direct=1 --norandommap");
        script += " --ioengine=libaio --time_based --runtime=1500ms --ramp_time=200ms --stonewall";
        script += " --output-format=json";
        let depths = [1, 32];
        for depth in depths {
            // The guest's own drive, which stays idle, is the first.
            for drive in [1, 2].repeat(ROUNDS) {
                script += &format!(" --name=job --iodepth={depth} --filename=/dev/nvme{drive}n1");
            }
        }
        let args = format!("--cpus {cpus} --capacity 64MiB --share {}", share.path().display());
        let report = in_guest(&args, &script).0.json();
        let iops = |job: &Value| number(&job["read"]["iops"]);
        let jobs = report["jobs"].as_array().unwrap();
        for (depth, jobs) in depths.iter().zip(jobs.chunks(2 * ROUNDS)) {
            let pairs = || jobs.chunks(2).map(|pair| (iops(&pair[0]), iops(&pair[1])));
            let label = |what| format!("{cpus} vCPU, QD{depth}: {what}");
            show(&label("IOPS of flashrig"), median(pairs().map(|pair| pair.0)));
            show(&label("IOPS of nvmet-tcp on null_blk"), median(pairs().map(|pair| pair.1)));
            show(&label("ratio"), median(pairs().map(|pair| pair.0 / pair.1)));
        }
    }
}
