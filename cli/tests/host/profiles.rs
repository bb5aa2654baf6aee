//! The profiles of real drives, and drives from FEMU's options.

use serde_json::Value;

use crate::common::*;

#[test]
fn every_fitted_figure_is_within_5_percent_of_its_source() {
    let dir = tempfile::tempdir().unwrap();
    run(flashrig("experiment fidelity --quick --out").arg(dir.path())).succeeded();
    let results = std::fs::read(dir.path().join("results.json")).unwrap();
    let results: Value = serde_json::from_slice(&results).unwrap();
    for drive in [0, 1, 2].map(|number| &results["drives"][number]) {
        let figures = drive["figures"].as_array().unwrap();
        let fitted = Vec::from_iter(figures.iter().filter(|figure| figure["kind"] == "fitted"));
        assert!((4..figures.len()).contains(&fitted.len()), "{drive}");
        for figure in fitted {
            let ratio = number(&figure["model"]) / number(&figure["published"]);
            assert!((0.95..1.05).contains(&ratio), "{figure}");
        }
    }
}

#[test]
fn optane_never_collects() {
    let load = "--profile optane-p4800x --capacity 64MiB --precondition steady --rw randwrite";
    let result = run(&mut flashrig(&format!("bench --json --ios 50000 --iodepth 8 {load}"))).json();
    assert!(result["write_amplification"] == 1.0 && result["drives"][0]["blocks_erased"] == 0);
}

#[test]
fn femus_options_shape_the_drive_and_the_rest_are_named() {
    let options = "-device femu,devsz_mb=768,femu_mode=1,nchs=4, luns_per_ch=2,\\\n blks_per_pl=128,\
                   pg_rd_lat=33000,ch_xfer_lat=2000,multipoller_enabled=1";
    let printed = run(flashrig("profile --femu").arg(options)).succeeded();
    for line in [
        "capacity = \"768MiB\"",
        "channels = 4",
        "dies = 2",
        "blocks = 128",
        "overprovision = 0.25",
    ] {
        assert!(printed.stdout.contains(line), "{line}: {}", printed.stdout);
    }
    let named = ["multipoller_enabled", "gc_thres_pcent=75", "nchs", "femu_mode"];
    assert_eq!(named.map(|name| printed.stderr.contains(name)), [true, true, false, false]);
    let result =
        run(flashrig("bench --json --ios 100 --precondition fill --femu").arg(options)).json();
    assert_eq!(result["read_latency_us"]["p50"], 35.1);

    let mistakes = [
        ("nchs=many", "whole number"),
        ("nchs", "NAME=VALUE"),
        ("femu_mode=3", "black-box"),
        ("devsz_mb=16384", "no room"),
        ("secs_per_pg=3", "multiple of 4KiB"),
        ("nchs=0", "geometry.channels"),
    ];
    for (options, cause) in mistakes {
        let ended = run(flashrig("profile --femu").arg(options));
        assert!(ended.status == Some(2) && ended.stderr.contains(cause), "{ended:?}");
    }
}
