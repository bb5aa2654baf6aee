//! `run --gdb`.

use std::io::Write;
use std::process::Stdio;

use crate::common::*;

#[test]
fn seconds_at_a_breakpoint_are_no_time_for_guest_or_drive() {
    stop_at_breakpoints("real", 6);
}

mod long {
    /// That is longer than Linux's time-outs, and than the `--timeout` given here.
    #[test]
    fn a_minute_at_a_breakpoint_is_no_time_for_guest_or_drive() {
        super::stop_at_breakpoints("real", 60);
    }

    #[test]
    fn in_virtual_time_a_breakpoint_costs_the_guest_nothing() {
        super::stop_at_breakpoints("virtual", 6);
    }
}

fn stop_at_breakpoints(clock: &str, seconds: u32) {
    let _turn = crate::one_vm();
    let script = format!(
        "{}\n{}",
        include_str!("scripts/prelude.sh"),
        "fio --name=w --filename=/dev/nvme0n1 --direct=1 --rw=write --offset=4m --size=64k \
         --output-format=json; no_kernel_warnings"
    );
    let stats = tempfile::NamedTempFile::new().unwrap();
    let mut command =
        flashrig(&format!("run --gdb --clock {clock} --timeout 55s --set cache.size=0 --stats"));
    command.arg(stats.path()).args(["--", "bash", "-c", &script]).stdin(Stdio::piped());
    let mut running = Running::start(&mut command);
    // The commands of docs/gdb.md.
    let session = "
        tbreak flashrig_firmware::firmware::Firmware::start_admin if command.opcode == 6
        continue
        tbreak flashrig_firmware::firmware::Firmware::complete if status.0 == 0 && at.0 > 0
        continue
        break flashrig_firmware::firmware::Firmware::start_io if command.opcode == 1
        continue
        print *command
        delete
        break flashrig_flash::ftl::Ftl::write if page.0 == 1025
        continue
        backtrace
        mapping 8192
        mapping 9000
        shell sleep SECONDS
        delete
        continue
    ";
    let session = session.replace("SECONDS", &seconds.to_string());
    running.child.stdin.take().unwrap().write_all(session.as_bytes()).unwrap();
    let ended = running.wait();
    let shown = [
        "cdw10: 8192",
        "device/flash/src/ftl/mod.rs",
        "LBA 8192: channel 0, die 0, block 0, page 0",
        "LBA 9000: unmapped",
    ];
    assert!(!ended.stderr.contains("Error in testing"), "{}", ended.stderr);
    assert!(shown.iter().all(|text| ended.stderr.contains(text)), "{}", ended.stderr);

    let half = f64::from(seconds) / 2.0;
    let job = ended.json()["jobs"][0].take();
    assert_eq!((&job["error"], &job["write"]["total_ios"]), (&0.into(), &16.into()));
    if clock == "virtual" {
        // A write takes the drive 257.28 us.
        return assert!(number(&job["write"]["clat_ns"]["max"]) < 280e3, "{job}");
    }
    assert!(number(&job["write"]["clat_ns"]["max"]) < half * 1e9, "{job}");
    let stats: serde_json::Value = serde_json::from_reader(stats).unwrap();
    assert!(number(&stats["stopped_seconds"]) >= seconds.into(), "{stats}");
    assert!(number(&stats["lateness_us"]["max"]) < half * 1e6, "{stats}");
}
