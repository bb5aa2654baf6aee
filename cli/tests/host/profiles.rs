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
    let counters = ["gc_pages_moved", "padding_pages", "blocks_erased"];
    assert_eq!(counters.map(|key| number(&result["drives"][0][key])), [0.0; 3]);
    assert!(number(&result["drives"][0]["host_pages_written"]) > 45_000.0, "{result}");
}

/// The printed profile and the notices.
fn femu(options: &str) -> (String, String) {
    let ended = run(flashrig("profile --femu").arg(options)).succeeded();
    (ended.stdout, ended.stderr)
}

fn femu_bench(options: &str, args: &str) -> Value {
    run(flashrig(&format!("bench --json {args} --femu")).arg(options)).json()
}

#[test]
fn femus_options_shape_the_drive_and_the_rest_are_named() {
    let options = "-device femu,devsz_mb=768,femu_mode=1,nchs=4, luns_per_ch=2,\\\n blks_per_pl=128,\
                   pg_rd_lat=33000,ch_xfer_lat=2000,multipoller_enabled=1,namespace_sizes=4g,,2g";
    let (printed, notices) = femu(options);
    for line in [
        "capacity = \"768MiB\"",
        "channels = 4",
        "dies = 2",
        "blocks = 128",
        "overprovision = 0.25",
    ] {
        assert!(printed.contains(line), "{line}: {printed}");
    }
    let named = ["multipoller_enabled", "4g,,2g", "gc_thres_pcent=75", "nchs", "femu_mode"];
    assert_eq!(named.map(|name| notices.contains(name)), [true, true, true, false, false]);
    assert_eq!(
        femu_bench(options, "--ios 100 --precondition fill")["read_latency_us"]["p50"],
        35.1
    );

    let mistakes = [
        ("nchs=many", "whole number"),
        ("nchs", "NAME=VALUE"),
        ("femu_mode=3", "black-box"),
        ("devsz_mb=16384,blks_per_pl=256", "no room"),
        ("secs_per_pg=3", "multiple of 4KiB"),
        ("nchs=0", "geometry.channels"),
    ];
    for (options, cause) in mistakes {
        let ended = run(&mut flashrig(&format!("profile --femu femu_mode=1,{options}")));
        assert!(ended.status == Some(2) && ended.stderr.contains(cause), "{ended:?}");
    }
}

#[test]
fn femus_default_mode_has_no_flash() {
    for options in ["devsz_mb=64,id=a", "mode=nossd,devsz_mb=64", "femu_mode=2,devsz_mb=64"] {
        let result = femu_bench(options, "--rw randwrite --ios 40000 --precondition steady");
        assert!(result["write_latency_us"]["max"] == 0.1 && result["write_amplification"] == 1.0);
        let notices = femu(options).1;
        assert_eq!(notices.is_empty(), options.contains("mode"), "{notices}");
    }
    assert!(femu("pg_rd_lat=9").1.contains("pg_rd_lat=9 is not honoured in NoSSD mode"));
}

#[test]
fn all_that_femu_and_the_model_share_is_mapped() {
    #[rustfmt::skip]
    let cases: [(&str, &[&str]); 12] = [
        ("mode=bbssd,id=a", &["capacity = \"1GiB\"", "queues = 8", "program = \"200us\""]),
        ("pe_suspend=1,tsusp_ns=15000", &["suspend = \"all\"", "suspend_time = \"15us\""]),
        ("pe_suspend=on", &["suspend_time = \"0\""]),
        ("op_pcent=100", &["capacity = \"8GiB\"", "blocks = 256"]),
        ("pcie_bandwidth_mbps=800,fw_cpu_ns=2000", &["bandwidth = \"800MB/s\"", "command = \"2us\""]),
        ("pcie_prop_delay_ns=700", &["read_delay = \"700ns\"", "write_delay = \"700ns\""]),
        ("pgtype_lat=1,cell_pages=2", &["\"mlc\"", "read_spread = 0.0", "program_spread = 0.4"]),
        ("gc_policy=cost-benefit,wl_spread=9", &["policy = \"cost-benefit\"", "wear_gap = 9"]),
        ("buffer_size=512", &["size = \"2MiB\"\n# Whether", "protected = true", "retain = 0.9"]),
        ("lba_index=3,pe_cycles_rated=77", &["block_size = 4096", "endurance = 77"]),
        ("intc_thresh=7,intc_time=2", &["threshold = 8", "timeout = \"200us\""]),
        ("err_read_unc_ppm=1000,pg_xfer_lat=5", &["read-error every=1000", "transfer = \"5ns\""]),
    ];
    for (options, lines) in cases {
        let (printed, notices) = femu(&format!("femu_mode=1,{options}"));
        assert!(lines.iter().all(|line| printed.contains(line)), "{options}: {printed}");
        assert_eq!(notices, "", "{options}");
    }
}

#[test]
fn femus_cell_types_have_their_own_times() {
    let writes = |cell: u8| {
        let options =
            format!("femu_mode=1,nchs=1,luns_per_ch=1,devsz_mb=128,nand_cell_type={cell}");
        femu_bench(&options, "--rw write --ios 240")["write_latency_us"].clone()
    };
    assert_eq!(["min", "max"].map(|key| number(&writes(2)[key])), [850.1, 2300.1]);
    assert!((number(&writes(3)["mean"]) - 2926.6).abs() < 0.01);
}

#[test]
fn where_the_drive_differs_from_femus_a_notice_says_so() {
    for (options, words) in [
        ("devsz_mb=40960", "854 blocks, not 256"),
        ("devsz_mb=2048,op_pcent=20", "13.33 GiB, whatever devsz_mb is"),
        ("nand_cell_type=3", "evenly spaced"),
        ("nand_cell_type=4", "nand_cell_type=4 is not honoured"),
        ("nand_cell_type=1,pg_rd_lat=9", "pg_rd_lat has no effect"),
        ("pls_per_lun=2", "planes work together"),
        ("gc_policy=random", "gc_policy=random is not honoured"),
        ("lba_index=1", "lba_index=1 is not honoured"),
        ("queues=999", "the drive has 256"),
        ("fw_read_ns=5,fw_write_ns=9", "holds up no others"),
        ("status_lat=5", "added to each page's transfer"),
        ("trim_lat_ns=5", "once for each command"),
    ] {
        let notices = femu(&format!("femu_mode=1,{options}")).1;
        assert!(notices.contains(words), "{options}: {notices}");
    }
}

#[test]
fn any_key_that_sizes_the_drive_goes_on_top_of_femus_options() {
    let args = "profile --femu femu_mode=1,devsz_mb=40960 --set ftl.overprovision=0.5";
    assert!(run(&mut flashrig(args)).succeeded().stdout.contains("blocks = 1280"));
    let args = "profile --femu femu_mode=1 --capacity 24GiB";
    assert!(run(&mut flashrig(args)).succeeded().stdout.contains("blocks = 512"));
}
