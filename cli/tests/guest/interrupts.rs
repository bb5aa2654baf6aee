//! Calibrated interrupts with no module: fio's hints alone, over vhost-user.

use crate::common::*;

#[test]
fn fios_hints_cut_the_quiet_time_short() {
    let _turn = crate::one_vm();
    let jobs = [0, 24, 8, 16].map(|hint| format!(" --name=job --priohint={hint}")).concat();
    let fio = format!(
        "fio --filename=/dev/vda --direct=1 --ioengine=libaio --rw=randread --number_ios=40 \
         --prioclass=2 --stonewall --output-format=json {jobs}"
    );
    let policy = "--set interrupts.policy=calibrated --set interrupts.quiet=10ms";
    let report = in_guest(&format!("--attach vhost-user {policy}"), &fio).0.json();
    // However slow the machine, an unmarked read waits 10 ms, and one of 40 marked ones does not.
    let has_waited = |job: usize| number(&report["jobs"][job]["read"]["lat_ns"]["min"]) > 10e6;
    assert_eq!([0, 1, 2, 3].map(has_waited), [true, true, false, false], "{report}");
}
