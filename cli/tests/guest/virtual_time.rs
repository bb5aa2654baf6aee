//! `run --clock virtual`. Every time here is the guest's own, so none depends on the host.

use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::common::*;

const FILLED: &str = "--precondition fill";
const FIO: &str = "fio --direct=1 --ioengine=libaio --norandommap --ioscheduler=none --stonewall \
                   --lat_percentiles=1 --output-format=json --rw=randread";
const FIRST: &str = "--filename=/dev/nvme0n1";

fn bench(args: &str) -> Value {
    run(&mut flashrig(&format!("bench --json --no-data {args}"))).json()
}

/// A job's reads: their IOPS, and their mean, p99 and p99.9 in microseconds.
fn reads(job: &Value) -> [f64; 4] {
    let latency = &job["read"]["lat_ns"];
    let at = |percentile| number(&latency["percentile"][percentile]) / 1e3;
    [number(&job["read"]["iops"]), number(&latency["mean"]) / 1e3, at("99.000000"), at("99.900000")]
}

#[track_caller]
fn assert_within(share: f64, measured: f64, expected: f64) {
    println!("{measured} for {expected}");
    assert!((measured / expected - 1.0).abs() < share, "{measured} for {expected}");
}

/// The second drive senses a microsecond longer than the first.
#[test]
fn fio_measures_the_model_and_sleeping_takes_no_time() {
    let _turn = crate::one_vm();
    let dir = tempfile::tempdir().unwrap();
    let control = dir.path().join("control");
    let script = format!(
        "until [ -e ready ]; do sleep 0.01; done; sleep 400
        {FIO} --name=one {FIRST} --number_ios=2000 --name=slower --filename=/dev/nvme1n1 \
            --number_ios=2000 --name=deep {FIRST} --number_ios=20000 --iodepth=32"
    );
    let mut command = flashrig(&format!("run --clock virtual --timeout 5m --drives 2 {FILLED}"));
    command.arg("--control").arg(&control).arg("--share").arg(dir.path());
    let guest = Running::start(command.args(["--", "sh", "-c", &script]));
    eventually("the socket", || control.exists().then_some(()));
    ctl(&control, "set nand.read=51us --drive 1").succeeded();
    std::fs::write(dir.path().join("ready"), "").unwrap();

    let ended = guest.wait();
    let story = "drive 1: 2003 reads; inside the drive, mean 58.3 us, p99 58.3 us";
    assert!(ended.stderr.contains(story), "{}", ended.stderr);
    let report = ended.json();
    let [[_, mean, p99, _], [_, slower, ..], [iops, ..]] =
        [0, 1, 2].map(|n| reads(&report["jobs"][n]));
    println!("mean {mean}, p99 {p99}, slower {slower}");
    assert!((0.0..3.5).contains(&(mean - 57.28)) && (p99 - mean).abs() < 2.0, "{mean} {p99}");
    assert!((slower - mean - 1.0).abs() < 0.1, "{slower} {mean}");
    assert_within(
        0.03,
        iops,
        number(&bench(&format!("{FILLED} --iodepth 32 --ios 100000"))["iops"]),
    );
}

#[test]
fn what_cannot_keep_step_is_refused_by_name() {
    for (args, cause) in [
        ("--clock virtual --attach tcp", "--attach tcp cannot keep step"),
        ("--clock virtual --attach vhost-user", "--attach vhost-user cannot keep step"),
        ("--clock virtual --slowdown 2", "needs no slowdown"),
        ("--clock virtual --guest-speed 0", "give 1 to 64"),
        ("--guest-speed 2", "add --clock virtual"),
    ] {
        let ended = run(&mut flashrig(&format!("run {args} --timeout 1m -- true")));
        assert!(ended.status == Some(2) && ended.stderr.contains(cause), "{ended:?}");
    }
}

mod long {
    use super::*;

    #[test]
    fn data_is_verified_under_gc_with_two_cpus_and_across_a_reset() {
        let _turn = crate::one_vm();
        let script =
            concat!(include_str!("scripts/prelude.sh"), include_str!("scripts/virtual_time.sh"));
        let args = "--clock virtual --cpus 2 --capacity 64MiB --precondition steady --quiet";
        let (ended, stats) = in_guest(args, script);
        assert!(number(&stats["drives"][0]["gc_pages_moved"]) > 1000.0, "{stats}");
        assert!(!ended.stderr.contains("inside the drive"), "{}", ended.stderr);
    }

    /// Stalls set the pace of this load, so IOPS vary by some percent from seed to seed.
    #[test]
    fn a_mix_in_steady_state_has_the_tail_of_bench() {
        let _turn = crate::one_vm();
        let fio = format!(
            "{FIO} {FIRST} --name=mix --rw=randrw --rwmixread=70 --iodepth=16 --io_size=1600m"
        );
        let report = in_guest("--clock virtual --precondition steady", &fio).0.json();
        let [iops, _, p99, p999] = reads(&report["jobs"][0]);
        let load = "--precondition steady --rw randrw --rwmixread 70 --iodepth 16 --ios 409600";
        let seeds = [0, 1, 2, 3, 4].map(|seed| bench(&format!("{load} --seed {seed}")));
        let mean = |key| seeds.iter().map(|it| number(it.pointer(key).unwrap())).sum::<f64>() / 5.0;
        assert_within(0.05, iops + number(&report["jobs"][0]["write"]["iops"]), mean("/iops"));
        assert_within(0.1, p99, mean("/read_latency_us/p99"));
        assert_within(0.1, p999, mean("/read_latency_us/p999"));
    }

    #[test]
    fn a_busy_host_changes_no_figure() {
        let _turn = crate::one_vm();
        let fio = format!(
            "{FIO} {FIRST} --name=one --number_ios=2000 --name=deep --number_ios=10000 --iodepth=32"
        );
        let measure = || {
            let report = in_guest(&format!("--clock virtual {FILLED}"), &fio).0.json();
            let [[_, mean, p99, _], [iops, ..]] = [0, 1].map(|n| reads(&report["jobs"][n]));
            [mean, p99, iops]
        };
        let (quiet, is_over) = (measure(), AtomicBool::new(false));
        let busy = std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    while !is_over.load(Ordering::Relaxed) {
                        std::hint::spin_loop()
                    }
                });
            }
            let busy = std::panic::catch_unwind(measure);
            is_over.store(true, Ordering::Relaxed);
            busy.unwrap()
        });
        busy.into_iter().zip(quiet).for_each(|(busy, quiet)| assert_within(0.005, busy, quiet));
    }

    #[test]
    fn hints_polling_vfio_ublk_fuse_the_pmr_and_a_power_cut_keep_step() {
        let _turn = crate::one_vm();
        let dir = tempfile::tempdir().unwrap();
        let control = dir.path().join("control");
        let args = "run --clock virtual --timeout 9m --drives 2 --capacity 128MiB --hints --iommu \
                    --poll-queues 1 --set cache.retain=0.5 --precondition fill --state";
        let mut command = flashrig(args);
        command.arg(dir.path().join("state")).arg("--control").arg(&control);
        let script = [include_str!("scripts/prelude.sh"), include_str!("scripts/virtual_tools.sh")];
        let mut guest = Running::start(command.args(["--", "bash", "-c", &script.concat()]));
        guest.await_text("stdout", "cut now");
        assert!(
            number(&ctl(&control, "power-cut --drive 0").json()["drives"][0]["lost_pages"]) > 0.0
        );
        let top = run(flashrig("top --count 1 --interval 100ms").arg(&control)).succeeded();
        assert!(top.stdout.contains("r/s"), "{top:?}");
        guest.wait().succeeded();
    }

    #[test]
    fn the_end_of_either_side_ends_the_run_with_its_cause() {
        let _turn = crate::one_vm();
        for (child, cause) in [(0, "firmware process was killed"), (1, "QEMU")] {
            let mut command = flashrig("run --clock virtual --timeout 5m -- sh -c");
            let mut guest = Running::start(command.arg("echo up; cat /dev/nvme0n1 >/dev/null"));
            guest.await_text("stdout", "up");
            let victim = Pid::from_raw(guest.children()[child] as i32).unwrap();
            kill_process(victim, Signal::KILL).unwrap();
            let ended = guest.wait();
            assert!(ended.status == Some(1) && ended.stderr.contains(cause), "{ended:?}");
        }
    }
}
