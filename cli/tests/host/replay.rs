//! `flashrig replay`, judged by arithmetic and by the commands that reach the drive.

use std::fs::{self, File};
use std::io::Write;
use std::process::Stdio;

use flate2::write::GzEncoder;
use serde_json::{Value, json};

use crate::common::*;

const HEADER: &str = "time_us,op,offset_bytes,size_bytes\n";

fn replay(trace: &str, args: &str) -> Ended {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("trace"), trace).unwrap();
    run(flashrig(&format!("replay trace --json {args}")).current_dir(&dir))
}

/// The result, and the rows of the first drive's command log.
fn logged(trace: &str, args: &str) -> (Value, Vec<Vec<String>>) {
    let dir = tempfile::tempdir().unwrap();
    let log = dir.path().join("log");
    let result = replay(trace, &format!("{args} --command-log {}", log.display())).json();
    let log = fs::read_to_string(log).unwrap();
    (result, log.lines().skip(1).map(|row| row.split(',').map(String::from).collect()).collect())
}

fn commands(rows: &[Vec<String>]) -> Vec<String> {
    rows.iter().map(|row| row[..5].join(" ")).collect()
}

fn figure(field: &str) -> f64 {
    field.parse().unwrap()
}

fn pick<const N: usize>(result: &Value, keys: [&str; N]) -> [f64; N] {
    keys.map(|key| number(&result[key]))
}

/// Reads of 4 KiB, `gap` microseconds apart.
fn reads(count: u64, gap: u64, stride: u64) -> String {
    let rows = (0..count).map(|n| format!("{},read,{},4096\n", n * gap, n * stride));
    HEADER.to_string() + &String::from_iter(rows)
}

#[test]
fn five_columns_need_no_flags_and_give_the_keys_of_bench() {
    let line = |n: u64| {
        format!("{} {} {} 16 {}\n", 9_000_000 + n * 50_000, n % 16, n * 999_983, n % 3 / 2)
    };
    let ended = replay(&String::from_iter((0..300).map(line)), "");
    for words in ["MQSim", "time unit ns, address unit sector", "16 devices", "folded"] {
        assert!(ended.stderr.contains(words), "{}", ended.stderr);
    }
    let result = ended.json();
    let counts = pick(&result, ["submitted", "completed", "errors", "reads", "writes"]);
    assert_eq!(counts, [300.0, 300.0, 0.0, 100.0, 200.0]);
    for key in run(&mut flashrig("bench --ios 1 --json")).json().as_object().unwrap().keys() {
        assert!(result.get(key).is_some(), "{key}");
    }
}

#[test]
fn requests_arrive_at_their_times_scaled_and_looped() {
    let trace = format!("{HEADER}500,read,0,4096\n1500,read,4096,4096\n4500,read,8192,4096\n");
    let (result, rows) = logged(&trace, "--precondition fill --speed 2 --loops 2");
    let times = Vec::from_iter(rows.iter().map(|row| figure(&row[0])));
    assert_eq!(times, [0.0, 500.0, 2000.0, 3000.0, 3500.0, 5000.0]);
    assert_eq!(
        (&result["read_latency_us"]["max"], &result["warnings"]),
        (&json!(57.28), &json!([]))
    );
}

#[test]
fn large_wrapping_and_unaligned_requests_count_once() {
    let rows = "0,write,0,2621440\n100000,read,134213632,8192\n200000,write,100,513\n\
                300000,trim,4096,999999999999\n400000,flush,,\n500000,zeroes,0,512\n600000,read,0,0\n";
    let (result, rows) = logged(&format!("{HEADER}{rows}"), "--capacity 64MiB");
    let meant = [
        "0.000 write 0 1048576 0",
        "0.000 write 1048576 1048576 0",
        "0.000 write 2097152 524288 0",
        "100000.000 read 67104768 4096 0",
        "100000.000 read 0 4096 0",
        "200000.000 write 0 1024 0",
        "300000.000 trim 4096 67104768 0",
        "300000.000 trim 0 4096 0",
        "400000.000 flush 0 0 0",
        "500000.000 zeroes 0 512 0",
    ];
    assert_eq!(commands(&rows), meant);
    let keys = ["completed", "reads", "writes", "flushes", "trims", "split", "folded", "skipped"];
    assert_eq!(pick(&result, keys), [6.0, 1.0, 2.0, 1.0, 2.0, 3.0, 2.0, 1.0]);
    let slowest = rows[..3].iter().map(|row| figure(&row[7])).fold(0.0, f64::max);
    assert_eq!(number(&result["write_latency_us"]["max"]), slowest);
    assert!(result["warnings"].to_string().contains("the first on line 8"), "{result}");
}

#[test]
fn a_write_waits_for_its_own_flush() {
    let trace = "8,0 0 1 0.000 7 Q W 0 + 8 [a]\n8,0 0 2 0.0001 7 Q FWFS 8 + 8 [a]\n";
    let (result, rows) = logged(trace, "--capacity 64MiB --set cache.protected=false");
    assert_eq!([&rows[1][1], &rows[2][1], &rows[2][4]], ["flush", "write", "1"]);
    let (flush, write) = (figure(&rows[1][7]), figure(&rows[2][7]));
    assert!(flush > 0.0 && (figure(&rows[2][0]) - 100.0 - flush).abs() < 1e-6, "{rows:?}");
    assert!((number(&result["write_latency_us"]["max"]) - flush - write).abs() < 1e-6);
    assert_eq!(pick(&result, ["completed", "writes", "split"]), [2.0, 2.0, 0.0]);
}

#[test]
fn latency_includes_the_wait_for_a_tag() {
    // Pages of one die, which takes far longer than the 1 us between arrivals.
    let result = replay(&reads(5000, 1, 16 * 4096), "--capacity 512MiB --precondition fill").json();
    let last = number(&result["drive_seconds"]) * 1e6 - 4999.0;
    assert!(
        last > 5000.0 * 39.0 && (number(&result["read_latency_us"]["max"]) - last).abs() < 1e-3
    );
    assert!((number(&result["read_latency_us"]["mean"]) / last - 0.5).abs() < 0.01, "{result}");
    assert!(number(&result["waited_for_tag"]) > 3900.0);
    assert!(result["warnings"].to_string().contains("fell behind"), "{result}");
}

#[test]
fn a_closed_loop_matches_bench() {
    let drive = "--capacity 64MiB --precondition fill --iodepth 8";
    let bench = run(&mut flashrig(&format!("bench --json --rw read --ios 2000 {drive}"))).json();
    let result = replay(&reads(2000, 777, 4096).replace("time_us", "time"), drive).json();
    assert_eq!(
        (&result["iops"], &result["read_latency_us"]),
        (&bench["iops"], &bench["read_latency_us"])
    );
    let untimed = replay("fio version 2 iolog\nf read 0 4096\nf read 0 4096\n", "").json();
    assert_eq!(pick(&untimed, ["iodepth", "reads"]), [1.0, 2.0]);
}

#[test]
fn a_command_log_reproduces_its_run() {
    let dir = tempfile::tempdir().unwrap();
    let drive = "--json --capacity 64MiB --precondition steady --seed 3 --command-log";
    let [first, second] = [
        format!("bench --rw randrw --bs 16k --iodepth 16 --ios 5000 {drive} first"),
        format!("replay first {drive} second"),
    ]
    .map(|args| run(flashrig(&args).current_dir(&dir)).json());
    assert!(number(&first["write_amplification"]) > 1.5);
    for key in ["iops", "read_latency_us", "write_latency_us", "write_amplification"] {
        assert_eq!(first[key], second[key], "{key}");
    }
    let log = |name| fs::read(dir.path().join(name)).unwrap();
    assert!(log("first") == log("second"));

    let ended = run(flashrig("replay first --command-log ./first").current_dir(&dir));
    assert!(ended.status == Some(2) && log("first") == log("second"), "{ended:?}");
}

#[test]
fn devices_are_dealt_to_the_drives() {
    let trace = "0 0 0 8 0\n1000 1 8 8 0\n2000 2 16 8 0\n3000 3 24 8 0\n4000 5 32 8 0\n";
    let (result, rows) = logged(trace, "--capacity 64MiB --drives 2");
    assert_eq!(commands(&rows), ["0.000 write 0 4096 0", "2.000 write 8192 4096 0"]);
    assert_eq!(result["drives"][1]["writes"], 3);
}

#[test]
fn the_real_clock_issues_nothing_early() {
    let result =
        replay(&reads(11, 20_000, 4096), "--clock real --capacity 64MiB --precondition fill")
            .json();
    assert_eq!(pick(&result, ["reads", "early_completions"]), [11.0, 0.0]);
    assert!(
        number(&result["wall_seconds"]) >= 0.2
            && number(&result["read_latency_us"]["min"]) >= 57.28
    );
}

#[test]
fn gzip_comes_through_a_pipe_but_only_once() {
    for (args, status) in [("replay - --json", 0), ("replay - --loops 2", 2)] {
        let mut running = Running::start(flashrig(args).stdin(Stdio::piped()));
        let mut gzip = GzEncoder::new(running.child.stdin.take().unwrap(), Default::default());
        // A refusal may close the pipe first.
        let _ = gzip.write_all(reads(9, 100, 0).as_bytes()).and_then(|()| gzip.finish());
        let ended = running.wait();
        assert_eq!(ended.status, Some(status), "{ended:?}");
        assert_eq!(ended.stdout.contains("\"reads\": 9"), status == 0);
    }
}

#[test]
fn blktraces_files_for_all_cpus_are_read_in_each_loop() {
    let dir = tempfile::tempdir().unwrap();
    // A queued read of 4 KiB, as 32-bit words.
    let event = |micros: u32| {
        let words = [0x6561_7407, 1, micros * 1000, 0, 8, 0, 4096, 0x0011_0001, 1, 8 << 20, 0, 0];
        words.map(u32::to_le_bytes).concat()
    };
    for (name, bytes) in [
        ("sda.blktrace.0", Vec::new()),
        ("sda.blktrace.1", [event(100), event(300)].concat()),
        ("sda.blktrace.10", event(200)),
        ("sda1.blktrace.0", event(900)),
    ] {
        fs::write(dir.path().join(name), bytes).unwrap();
    }
    for name in ["sda", "sda.blktrace.0", "./sda.blktrace.10"] {
        let result = run(flashrig("replay --json --loops 2").arg(name).current_dir(&dir)).json();
        assert_eq!(pick(&result, ["reads", "backward_times"]), [6.0, 0.0]);
    }
    let ended = run(flashrig("replay sda --command-log sda.blktrace.10").current_dir(&dir));
    assert!(ended.stderr.contains("is the trace itself"), "{ended:?}");
}

#[test]
fn what_the_reader_warns_of_is_in_the_result() {
    let result =
        replay("1600000000000000,hm,0,Write,0,512,9\n1600000002000000,hm,0,Write,0,512,9\n", "")
            .json();
    assert!(result["warnings"].to_string().contains("dates of 2020 in us"), "{result}");
    assert!((2.0..2.1).contains(&number(&result["drive_seconds"])));
}

#[test]
fn absurd_rates_get_a_warning() {
    for (unit, is_absurd) in [("ns", true), ("us", false), ("ms", false), ("s", true)] {
        let ended = replay(&reads(50, 100, 0), &format!("--time-unit {unit}")).succeeded();
        assert_eq!(ended.stderr.contains("--time-unit"), is_absurd, "{}", ended.stderr);
    }
}

#[test]
fn wrong_input_names_its_mend_and_changes_nothing() {
    let (good, dir) = (reads(5000, 100, 0), tempfile::tempdir().unwrap());
    let (bad, state) = (format!("{good}oops\n"), dir.path().join("state"));
    File::create(dir.path().join("file")).unwrap();
    for (trace, args, words) in [
        ("", "", "empty"),
        (&bad, "", "trace, line 5002"),
        (&bad, &format!("--state {}", state.display()), "line 5002"),
        ("time,op,lba,sectors\n1,R,0,8\n", "", "--time-unit"),
        ("op,lba,sectors\nR,0,8\n", "--speed 2", "--iodepth"),
        (&good, "--speed 0", "factor"),
        (&good, "--speed 1e-9 --time-unit ms", "100 years"),
        (&good, &format!("--device {}/file", dir.path().display()), "not a block device"),
        (&good, "--device none --capacity 1GiB", "--capacity"),
        (&good, "--device none --clock virtual", "real clock"),
    ] {
        let ended = replay(trace, args);
        assert!(ended.status == Some(2) && ended.stderr.contains(words), "{args}: {ended:?}");
        assert!(ended.stdout.is_empty() && !state.exists());
    }
}
