//! With fio in a guest.

use std::time::Instant;

use serde_json::Value;

use crate::common::*;
use crate::{judge, median, show};

const READ: &str = "--rw=randread --direct=1 --norandommap --output-format=json";

pub(crate) fn boot() {
    let time = || {
        let start = Instant::now();
        run(&mut flashrig("run --timeout 2m -- true")).succeeded();
        start.elapsed().as_secs_f64()
    };
    // The first may have to build the image.
    time();
    judge("seconds for `flashrig run -- true`", median([time(), time(), time()]), ..10.0);
}

/// Both devices are in one guest, and take turns.
pub(crate) fn against_qemu() {
    let qemu = [
        "-blockdev",
        "null-co,node-name=null,size=4294967296",
        "-device",
        "nvme,serial=qemu,drive=null,ioeventfd=on,addr=0x10",
    ];
    take_turns("", &qemu, "QEMU's nvme", ["/dev/nvme0n1", "/dev/nvme1n1"]);
}

/// Reads from a `ram` drive and from the `rival` that `qemu` adds, which are `devices` in that order.
pub(crate) fn take_turns(args: &str, qemu: &[&str], rival: &str, devices: [&str; 2]) {
    let args = qemu.iter().fold(args.to_owned(), |args, arg| format!("{args} --qemu-arg={arg}"));
    let mut fio = format!("until [ -e {} ]; do sleep 0.1; done; fio {READ}", devices[1]);
    fio += " --ioengine=libaio --time_based --runtime=1500ms --ramp_time=200ms --stonewall";
    let depths = [1, 32];
    for depth in depths {
        for device in devices.repeat(7) {
            fio += &format!(" --name=job --iodepth={depth} --filename={device}");
        }
    }
    let report = in_guest(&format!("--profile ram --precondition fill {args}"), &fio).0.json();
    let iops = |job: &Value| number(&job["read"]["iops"]);
    for (depth, jobs) in depths.iter().zip(report["jobs"].as_array().unwrap().chunks(14)) {
        let pairs = || jobs.chunks(2).map(|pair| (iops(&pair[0]), iops(&pair[1])));
        show(&format!("QD{depth}: IOPS of flashrig"), median(pairs().map(|pair| pair.0)));
        show(&format!("QD{depth}: IOPS of {rival}"), median(pairs().map(|pair| pair.1)));
        judge(&format!("QD{depth}: ratio"), median(pairs().map(|pair| pair.0 / pair.1)), 1.0..);
    }
}

pub(crate) fn slowdown() {
    let fio = format!("fio {READ} --name=job --filename=/dev/nvme0n1 --number_ios=2000");
    let median_at = |read: &str| {
        let args =
            format!("--slowdown 20 --capacity 1GiB --precondition fill --set nand.read={read}");
        let report = in_guest(&args, &fio).0.json();
        number(&report["jobs"][0]["read"]["clat_ns"]["percentile"]["50.000000"]) / 1e3
    };
    let (low, high) = (median_at("50us"), median_at("150us"));
    show("fio's QD1 median at --slowdown 20, us (the model gives 57.28)", low);
    judge("its rise with 100 us more of nand.read, us", high - low, 90.0..=110.0);
}
