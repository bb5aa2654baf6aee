//! How fast a trace replays, and in how much memory.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use crate::common::*;
use crate::{judge, median, show};

const SHORT: u64 = 500_000;

/// Random 4 KiB requests at 50,000 a second, of which three in ten write.
fn write_trace(path: &Path, requests: u64, is_msr: bool) {
    let mut file = BufWriter::new(File::create(path).unwrap());
    let mut random = fastrand::Rng::with_seed(1);
    for n in 0..requests {
        let (page, reads) = (random.u64(..1 << 26), random.u8(..10) >= 3);
        let (filetime, op) =
            (128_166_372_000_000_000 + n * 200, if reads { "Read" } else { "Write" });
        match is_msr {
            true => writeln!(file, "{filetime},host,0,{op},{},4096,100", page * 4096),
            false => writeln!(file, "{} 0 {} 8 {}", n * 20_000, page * 8, u8::from(reads)),
        }
        .unwrap();
    }
    file.flush().unwrap();
}

/// Million requests per wall second, and the peak of resident memory in MB.
fn replay(path: &Path, args: &str) -> (f64, f64) {
    let running = Running::start(flashrig(&format!("replay --json --no-data {args}")).arg(path));
    let (status, mut peak) = (format!("/proc/{}/status", running.child.id()), 0.0);
    // The line goes when the process ends.
    eventually("the end", || {
        let text = fs::read_to_string(&status).unwrap();
        let Some(line) = text.lines().find_map(|line| line.strip_prefix("VmHWM:")) else {
            return Some(());
        };
        peak = line.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1024.0 / 1e6;
        None
    });
    let result = running.wait().json();
    (number(&result["completed"]) / number(&result["wall_seconds"]) / 1e6, peak)
}

pub(crate) fn speed_and_memory() {
    let dir = tempfile::tempdir().unwrap();
    let [short, long, msr] = ["short", "long", "msr"].map(|name| dir.path().join(name));
    write_trace(&short, SHORT, false);
    write_trace(&long, 10 * SHORT, false);
    write_trace(&msr, 4 * SHORT, true);
    let rate = |path, args| median([(); 3].map(|()| replay(path, args).0));
    judge("million requests per wall second, five columns", rate(&long, ""), 1.0..);
    judge("the same, MSR Cambridge CSV", rate(&msr, ""), 1.0..);
    show("the same, on a drive in steady state", rate(&msr, "--precondition steady"));

    // In steady state the drive's own tables have their full size from the start.
    for (what, args) in [("keeps up", "--speed 0.2"), ("falls behind", "--speed 50")] {
        let args = format!("--precondition steady {args}");
        let [short, long] = [&short, &long].map(|path| replay(path, &args).1);
        show(&format!("peak MB for {SHORT} requests, on a drive that {what}"), short);
        judge("peak for 10 times as many, as a ratio", long / short, ..1.05);
    }
}
