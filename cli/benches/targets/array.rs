//! The array's parity beside a copy, and the array beside Linux's md.

use std::hint::black_box;
use std::time::Instant;

use flashrig_array::parity::{Page, encode};
use serde_json::Value;

use crate::common::*;
use crate::{judge, median, show};

/// Each rate counts the data's bytes, which both read once.
pub(crate) fn parity() {
    for (place, rows) in [("in the cache", 1), ("from memory", 1 << 15)] {
        let data = vec![Page([7; 4096]); 3 * rows];
        let mut out = data.clone();
        let mut rate = |work: &dyn Fn(&[Page], &mut [Page])| {
            let (start, passes) = (Instant::now(), (1 << 17) / rows);
            for _ in 0..passes {
                data.chunks(3)
                    .zip(out.chunks_mut(3))
                    .for_each(|(row, out)| work(black_box(row), black_box(out)));
            }
            (passes * size_of_val(&data[..])) as f64 / start.elapsed().as_secs_f64() / 1e9
        };
        let runs = [(); 7].map(|()| {
            let copy = rate(&|row, out| out.copy_from_slice(row));
            [
                copy,
                rate(&|row, out| encode(row, &mut out[..1])),
                rate(&|row, out| encode(row, &mut out[..2])),
            ]
        });
        show(&format!("{place}: memcpy, GB/s"), median(runs.map(|run| run[0])));
        judge("  RAID-5 parity over that", median(runs.map(|run| run[1] / run[0])), 0.5..);
        judge("  RAID-6 parity over that", median(runs.map(|run| run[2] / run[0])), 0.5..);
    }
}

/// Each has four `ram` drives of one guest, and they take turns.
pub(crate) fn against_md() {
    let loads = [("randread", 1), ("randread", 32), ("randwrite", 1), ("randwrite", 32)];
    let mut script = "set -e; modprobe raid456; ours=$(flashrig array up /dev/ng[0-3]n1)
        mdadm --create /dev/md0 --run --level=5 --chunk=4 --assume-clean --bitmap=none \
            --raid-devices=4 /dev/nvme[4-7]n1 >&2
        fio --direct=1 --norandommap --output-format=json --ioengine=libaio --time_based \
            --runtime=1s --ramp_time=200ms --stonewall"
        .to_owned();
    for (rw, depth) in loads {
        for device in ["$ours", "/dev/md0"].repeat(5) {
            script += &format!(" --name=job --rw={rw} --iodepth={depth} --filename={device}");
        }
    }
    let report =
        in_guest("--profile ram --drives 8 --capacity 256MiB --precondition fill", &script)
            .0
            .json();
    for ((rw, depth), jobs) in loads.iter().zip(report["jobs"].as_array().unwrap().chunks(10)) {
        let iops = |job: &Value| number(&job[rw.trim_start_matches("rand")]["iops"]);
        let pairs = || jobs.chunks(2).map(|pair| (iops(&pair[0]), iops(&pair[1])));
        show(&format!("{rw}, QD{depth}: IOPS of the array"), median(pairs().map(|pair| pair.0)));
        show("  of md", median(pairs().map(|pair| pair.1)));
        show("  ratio", median(pairs().map(|pair| pair.0 / pair.1)));
    }
}
