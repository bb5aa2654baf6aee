//! `tw`.

use crate::common::*;

#[test]
fn the_papers_emulator_gets_the_papers_window() {
    let tw = run(&mut flashrig(
        "tw --profile ioda --share 5% --valid 0.7 --burst 536MiB/s --dwpd 40 --json",
    ))
    .json();
    for (key, paper) in [("t_gc_ms", 57.0), ("tw_burst_ms", 97.0), ("b_norm_mib_per_s", 17.0)] {
        assert!((number(&tw[key]) / paper - 1.0).abs() < 0.02, "{key}: {tw}");
    }
    let own = run(&mut flashrig("tw --profile ioda --json")).json();
    assert_eq!(own["share"], 13.0 / 64.0);
    assert!(run(&mut flashrig("tw --profile ram")).succeeded().stdout.contains("TW_burst"));
}

#[test]
fn wrong_parameters_are_refused() {
    for (args, cause) in
        [("--share 5", "0 to 1"), ("--width 2 --parity 2", "less than"), ("--burst 0", "zero")]
    {
        let ended = run(&mut flashrig(&format!("tw {args}")));
        assert!(ended.status == Some(2) && ended.stderr.contains(cause), "{ended:?}");
    }
}
