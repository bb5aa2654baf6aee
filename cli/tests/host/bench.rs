//! `bench` and `profile`.

use serde_json::Value;

use crate::common::*;

pub(crate) fn bench(args: &str) -> Value {
    run(&mut flashrig(&format!("bench --json {args}"))).json()
}

#[test]
fn idle_latencies_are_each_profiles_arithmetic() {
    let profiles = [
        ("default", 1.0 + 50.0 + 5.0 + 1.28, 1.0 + 1.28),
        ("ram", 0.1, 0.1),
        ("femu", 40.1, 200.1),
        ("ioda", 101.124, 201.124),
    ];
    for (profile, read, write) in profiles {
        let drive = format!("--profile {profile} --capacity 1GiB --precondition fill");
        let reads = bench(&format!("{drive} --rw randread --ios 500"));
        let writes = bench(&format!("{drive} --rw randwrite --ios 500"));
        for key in ["mean", "p50", "p99", "p999", "p9999"] {
            assert!((number(&reads["read_latency_us"][key]) - read).abs() < 1e-9, "{reads}");
            assert!((number(&writes["write_latency_us"][key]) - write).abs() < 1e-9, "{writes}");
        }
        assert!((number(&reads["iops"]) * read / 1e6 - 1.0).abs() < 1e-9);
    }
}

#[test]
fn saturated_throughput_is_the_narrowest_parts() {
    let drive = "--capacity 1GiB --precondition fill --no-data --iodepth 64 --bs 128k --ios 1000";
    let rate = |args| number(&bench(&format!("{drive} {args}"))["bytes_per_second"]);
    let cases = [
        ("--rw read", 16.0 * 4096.0 / 55e-6),
        ("--rw read --set link.bandwidth=500MB/s", 500e6),
        ("--rw read --set nand.transfer=100us", 8.0 * 4096.0 / 100e-6),
        ("--rw write --set cache.size=0", 16.0 * 4096.0 / 255e-6),
    ];
    for (args, expected) in cases {
        assert!((rate(args) / expected - 1.0).abs() < 0.005, "{args}: {}", rate(args));
    }
}

#[test]
fn write_amplification_follows_theory() {
    for (hidden, theory) in [(0.25, 2.20), (0.2, 2.69), (0.1, 5.18)] {
        let result = bench(&format!(
            "--capacity 2GiB --set ftl.overprovision={hidden} --precondition steady \
             --rw randwrite --iodepth 32 --ios 1000000 --no-data"
        ));
        assert!((number(&result["write_amplification"]) / theory - 1.0).abs() < 0.1, "{result}");
    }
}

#[test]
fn a_seed_repeats_the_output_with_or_without_data() {
    let output = |more| {
        let load = "bench --capacity 128MiB --precondition steady --rw randrw --iodepth 8";
        run(&mut flashrig(&format!("{load} --ios 30000 {more}"))).succeeded().stdout
    };
    assert_eq!(output("--seed 4"), output("--seed 4"));
    assert_eq!(output("--seed 4"), output("--seed 4 --no-data"));
    assert_ne!(output("--seed 4"), output("--seed 5"));
}

#[test]
fn counts_cover_all_drives_and_no_preconditioning() {
    let result = bench("--capacity 64MiB --drives 3 --precondition steady --ios 999 --iodepth 999");
    for (key, expected) in
        [("submitted", 999), ("completed", 999), ("reads", 999), ("writes", 0), ("errors", 0)]
    {
        assert_eq!(result[key], expected, "{key}");
    }
    assert_eq!(result["write_amplification"], 1.0);
    assert_eq!(
        (&result["drives"][2]["reads"], &result["drives"][2]["blocks_erased"]),
        (&333.into(), &0.into())
    );
    assert_eq!(bench("--profile femu --rw write --runtime 2001us")["writes"], 10);
}

#[test]
fn the_real_clock_is_never_faster_than_the_model() {
    let result = bench("--clock real --capacity 256MiB --precondition fill --drives 2 --ios 4000");
    assert_eq!((&result["reads"], &result["early_completions"]), (&4000.into(), &0.into()));
    assert!(number(&result["read_latency_us"]["min"]) >= 57.28, "{result}");
    assert!(number(&result["lateness_us"]["p99"]) >= number(&result["lateness_us"]["p50"]));
}

#[test]
fn reads_of_unwritten_pages_get_a_warning() {
    let warns = |args| run(&mut flashrig(args)).succeeded().stderr.contains("--precondition fill");
    assert!(
        warns("bench --ios 10") && !warns("bench --ios 10 --capacity 64MiB --precondition fill")
    );
}

#[test]
fn running_out_of_memory_is_a_clear_failure() {
    for clock in ["virtual", "real"] {
        let args = format!("bench --rw write --ios 9999 --set memory.limit=4MiB --clock {clock}");
        let ended = run(&mut flashrig(&args));
        assert!(ended.status == Some(1) && ended.stderr.contains("out of memory"), "{ended:?}");
    }
    let mut limited = std::process::Command::new("sh");
    limited.args(["-c", "ulimit -v 400000; exec \"$0\" bench --rw write --bs 1M --ios 4000"]);
    let ended = run(limited.arg(env!("CARGO_BIN_EXE_flashrig")));
    assert!(ended.status == Some(1) && ended.stderr.contains("out of memory"), "{ended:?}");
}

#[test]
fn a_printed_profile_can_be_edited_and_used() {
    let list = run(&mut flashrig("profile")).succeeded().stdout;
    assert!(["default", "ram", "femu", "ioda"].iter().all(|name| list.contains(name)));
    let text = run(&mut flashrig("profile femu")).succeeded().stdout;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text.replace("\"200us\"", "\"300us\"")).unwrap();
    let result = bench(&format!("--profile {} --rw write --ios 5", file.path().display()));
    assert_eq!(result["write_latency_us"]["p50"], 300.1);
}

#[test]
fn small_sequential_reads_are_no_slower_than_random_ones() {
    for (profile, size) in
        [("p3700", "4k"), ("p3700", "512"), ("970-pro", "4k"), ("default", "512")]
    {
        let drive = format!("--profile {profile} --capacity 2GiB --precondition fill --no-data");
        let [sequential, random] =
            ["read", "randread"].map(|pattern| {
                number(
                    &bench(&format!("{drive} --rw {pattern} --bs {size} --iodepth 32 --ios 20000"))
                        ["iops"],
                )
            });
        assert!(sequential >= random, "{profile} at {size}: {sequential} against {random}");
    }
}

#[test]
fn small_sequential_writes_amplify_only_without_merging() {
    let load = "--capacity 512MiB --precondition fill --rw write --bs 512 --ios 16000";
    let amplification = |more| bench(&format!("{load} {more}"))["write_amplification"].take();
    assert_eq!(["", "--iodepth 32", "--set cache.merge=false"].map(amplification), [1.0, 1.0, 8.0]);
}

/// Requires 100,000 writes to give what forty times as many do, with no warning.
fn assert_steady(drive: &str) {
    let load = "--precondition steady --rw randwrite --iodepth 32 --no-data";
    let [short, long] =
        [100_000, 4_000_000].map(|ios| bench(&format!("{drive} {load} --ios {ios}")));
    for key in ["write_amplification", "iops"] {
        let (short, long) = (number(&short[key]), number(&long[key]));
        assert!((short / long - 1.0).abs() < 0.05, "{drive}: {key} is {short} for {long}");
    }
    assert_eq!(short["warnings"], serde_json::json!([]));
}

#[test]
fn a_short_run_is_steady() {
    assert_steady("--capacity 8GiB");
}

mod long {
    #[test]
    fn a_short_run_is_steady_on_a_large_drive_and_on_other_profiles() {
        ["--capacity 100GiB", "--profile femu", "--profile ioda", "--profile 970-pro"]
            .into_iter()
            .for_each(super::assert_steady);
    }
}
