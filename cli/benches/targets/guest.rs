//! With fio in a guest.

use std::process::Stdio;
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
    beside_qemu("", "--ioengine=libaio", Some(1.25));
}

/// Both have polled queues.
pub(crate) fn polled() {
    beside_qemu("--poll-queues 1", "--ioengine=io_uring --hipri", Some(1.25));
}

/// flashrig's drive holds an interrupt back for up to 16 completions, and QEMU's cannot.
pub(crate) fn batched() {
    let policy =
        "--set interrupts.threshold=16 --set interrupts.quiet=100us --set interrupts.policy";
    println!("  adaptive");
    beside_qemu(&format!("{policy}=adaptive"), "--ioengine=libaio", None);
    // The module marks the end of each call, so a call must bring several.
    println!("  calibrated, with fio submitting up to 16 at once to both");
    let engine = "--ioengine=libaio --iodepth_batch_submit=16 --iodepth_batch_complete_min=16";
    beside_qemu(&format!("--hints {policy}=calibrated"), engine, None);
}

/// The guest's CPU spins while it waits for an interrupt, so that the host need not wake it.
pub(crate) fn spinning() {
    beside_qemu("--kernel-arg=idle=poll", "--ioengine=libaio", None);
}

fn beside_qemu(args: &str, engine: &str, target: Option<f64>) {
    let qemu = [
        "-blockdev",
        "null-co,node-name=null,size=4294967296",
        "-device",
        "nvme,serial=qemu,drive=null,ioeventfd=on,addr=0x10",
    ];
    take_turns((args, engine), &qemu, ("QEMU's nvme", target), ["/dev/nvme0n1", "/dev/nvme1n1"]);
}

/// Reads from a `ram` drive and from the `rival` that `qemu` adds, which are `devices` in that order.
pub(crate) fn take_turns(
    (args, engine): (&str, &str),
    qemu: &[&str],
    (rival, target): (&str, Option<f64>),
    devices: [&str; 2],
) {
    let args = qemu.iter().fold(args.to_owned(), |args, arg| format!("{args} --qemu-arg={arg}"));
    let mut fio = format!("until [ -e {} ]; do sleep 0.1; done; fio {READ}", devices[1]);
    fio += &format!(" {engine} --time_based --runtime=1s --ramp_time=200ms --stonewall");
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
        let ratio = median(pairs().map(|pair| pair.0 / pair.1));
        match target {
            Some(target) => judge(&format!("QD{depth}: ratio"), ratio, target..),
            None => show(&format!("QD{depth}: ratio"), ratio),
        }
    }
}

/// Two drives in one guest differ only in `nand.read`, and take turns.
pub(crate) fn slowdown() {
    let dir = tempfile::tempdir().unwrap();
    let control = dir.path().join("control");
    let jobs = [0, 1].map(|drive| format!(" --name=job --filename=/dev/nvme{drive}n1")).concat();
    let fio =
        format!("echo ready >&2; read; fio {READ} --number_ios=400 --stonewall {}", jobs.repeat(5));
    let mut command =
        flashrig("run --timeout 5m --slowdown 20 --drives 2 --precondition fill --control");
    let mut guest = Running::start(
        command.arg(&control).args(["--", "bash", "-c", &fio]).stdin(Stdio::piped()),
    );
    guest.await_text("stderr", "ready");
    ctl(&control, "set nand.read=150us --drive 1").succeeded();
    drop(guest.child.stdin.take());
    let report = guest.wait().json();
    let p50 = |job: &Value| number(&job["read"]["clat_ns"]["percentile"]["50.000000"]) / 1e3;
    let pairs =
        || report["jobs"].as_array().unwrap().chunks(2).map(|pair| (p50(&pair[0]), p50(&pair[1])));
    show(
        "fio's QD1 median at --slowdown 20, us (the model gives 57.28)",
        median(pairs().map(|pair| pair.0)),
    );
    let rise = median(pairs().map(|(low, high)| high - low));
    judge("its rise with 100 us more of nand.read, us", rise, 90.0..=110.0);
}

/// The `970-pro` profile in a slowed guest, beside those of virtual time.
pub(crate) fn real_drive() {
    let drive = "--profile 970-pro --precondition fill";
    let mut fio = format!("fio {READ} --ioengine=libaio --filename=/dev/nvme0n1 --stonewall");
    let loads =
        [("randread", "4k", 1, 1000), ("read", "128k", 32, 3000), ("write", "128k", 32, 3000)];
    for (rw, bs, depth, ios) in loads {
        fio += &format!(" --name=job --rw={rw} --bs={bs} --iodepth={depth} --number_ios={ios}");
    }
    let report = in_guest(&format!("--slowdown 100 {drive}"), &fio).0.json();
    for ((rw, bs, depth, ios), job) in loads.iter().zip(report["jobs"].as_array().unwrap()) {
        let load = format!("--rw {rw} --bs {bs} --iodepth {depth}");
        let model =
            run(&mut flashrig(&format!("bench --json --no-data {drive} {load} --ios {ios}")))
                .json();
        let iops = number(&job[rw.trim_start_matches("rand")]["iops"]);
        show(&format!("{load}: fio's IOPS at --slowdown 100"), iops);
        judge("  over those of virtual time", iops / number(&model["iops"]), 0.9..=1.1);
    }
}
